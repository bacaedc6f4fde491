"""Software rejuvenation, and the period that keeps the software up the most.

The net is an example of the ORIS tool. The values beside ours are those of its library, Sirio 2.0.4.
"""

from pathlib import Path

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "rejuvenation.toml")
weekly = spn.steady_state(net)
best = spn.optimize(net, maximize="available", over={"period": (20, 400)}, measures="available")
best.plot("rejuvenation.png")

print("period = 168  Sirio           computed")
print(f"available     0.993267300652  {weekly['available']:.12f}")
print(f"undetected    0.000108121620  {weekly['undetected']:.12f}")
print(f"The best period is {best.optimum['period']:.4f} hours, with the availability {best['available']:.9f}.")
