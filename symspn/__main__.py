from symspn.cli import main

main()
