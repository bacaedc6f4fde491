"""An ISDN channel that carries voice and buffered data, with an arc that flushes the buffer.

From Bobbio, Puliafito, Telek and Trivedi, "Recent Developments in Non-Markovian Stochastic Petri Nets", which
prints no numbers for it. The rates are made up, and the chain is also solved here without symspn.
"""

from pathlib import Path

import numpy as np

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "isdn.toml")
print(spn.formula(net, values={"k": 1}, measures="data_lost"), end="\n\n")
steady = spn.steady_state(net)

k, lam_v, mu_v, lam_d, mu_d, phi = 5, 0.5, 1, 2, 3, 0.1
rates = np.zeros((2, k + 1, 2, k + 1))  # from (voice, data) to (voice, data)
rates[0, 0, 1, 0] = lam_v
for data in range(k + 1):
    rates[1, data, 0, data] = mu_v
    for voice in (0, 1):
        rates[voice, data, voice, min(data + 1, k)] += lam_d
        rates[voice, data, voice, 0] += phi
    rates[0, data, 0, max(data - 1, 0)] += mu_d
rates = rates.reshape(2 * (k + 1), -1)
balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(rates))])
buffered = np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0].reshape(2, -1).sum(axis=0)

print("            balance equations  computed")
print(f"buffered    {buffered @ np.arange(k + 1):.12f}     {steady['buffered']:.12f}")
print(f"data_lost   {buffered[k]:.12f}     {steady['data_lost']:.12f}")
