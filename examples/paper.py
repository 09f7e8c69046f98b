"""The four tables of Zhang, Zhang and Zheng, and the two panels of their Example 3."""

import jax
import matplotlib.pyplot as plt

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

minyaev_quapp, eckhardt = hs.models.minyaev_quapp(), hs.models.eckhardt()
tables = [
    (minyaev_quapp, [1, 1], [[0, 1]]),
    (minyaev_quapp, [1, 1], [[0, 1], [1, 0]]),
    (eckhardt, [-2, 1], [[-1, 1]]),  # docs/method.md says why these two differ from the print
    (eckhardt, [-2, 1], [[-1, 3], [3, 1]]),
]
dts = [1 / 32, 1 / 64, 1 / 128, 1 / 256]
for number, (system, x0, v0) in enumerate(tables, 1):
    study = hs.convergence_study(system, x0, len(v0), v0=v0, dts=dts, reference_dt=2**-13, t_end=1)
    print(f"Table {number}\n{study}\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
curves = [(left, 8, 10, "-"), (left, 8, 5, "--")]
curves += [(right, 2, 5, "o-"), (right, 3, 5, "s-"), (right, 4, 5, "^-"), (right, 8, 5, "k-")]
for ax, power, t_end, style in curves:
    x = hs.simulate(eckhardt, [1.5, 1.2], 1, v0=[[-1, 2]], dt=2.0**-power, t_end=t_end).x
    ax.plot(*x.T, style, markersize=4, label=rf"$\tau = 2^{{-{power}}}$, $T = {t_end}$")
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend()
figure.savefig("example3.png", dpi=120)
