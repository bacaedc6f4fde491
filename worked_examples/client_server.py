"""A client-server GSPN with a fork, a join and a shared resource.

From Bobbio, Puliafito, Telek and Trivedi, "Recent Developments in Non-Markovian Stochastic Petri Nets",
which prints the size of the marking graph. The rates are made up.
"""

from pathlib import Path

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "client_server.toml")

size = spn.info(net)
print("            published  computed")
print(f"markings    18         {size.markings + size.vanishing}")
print(f"vanishing   7          {size.vanishing}\n")

# The weight c of the immediate choice stays a symbol.
print(spn.formula(net, values={"request": 1, "s1": 4, "s2": 5, "access": 10}), end="\n\n")
steady = spn.steady_state(net)
print(steady)
