"""The hop of a gold atom on aluminium and its rate, with ASE's EMT. Needs the extra "ase"."""

import jax
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.units import kB

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

slab = fcc100("Al", (3, 3, 2), vacuum=5.0)
add_adsorbate(slab, "Au", 1.7, "hollow")
slab.set_constraint(FixAtoms(mask=[atom.tag > 1 for atom in slab]))
slab.calc = EMT()
hopped = slab.copy()
hopped.positions[-1, 0] += slab.cell[0, 0] / 3

system = hs.Atomistic(slab)
route = hs.connect(system, slab, hopped)
print(f"{route.message} The barrier {route.barrier:.4f} eV took {system.calls} calls.")
route.export("hop.xyz")

minimum, saddle, _ = route.points
hop = hs.vineyard(system, minimum, saddle, 300 * kB)
print(f"At 300 K: {hop.rate:.3g} hops a second each way, from a prefactor of {hop.prefactor:.3g}.")
print(f"The imaginary frequency is {-hs.frequencies(system, saddle)[0]:.1f} cm⁻¹.")
