"""The hop of a gold atom on aluminium, with ASE's EMT calculator. Needs the extra "ase"."""

import jax
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)

slab = fcc100("Al", (2, 2, 2), vacuum=5.0)
add_adsorbate(slab, "Au", 1.7, "hollow")
slab.set_constraint(FixAtoms(mask=[atom.tag > 1 for atom in slab]))
slab.calc = EMT()

system = hs.Atomistic(slab)
minimum = hs.find_saddle(system, system.x0, 0, tol=1e-5)
saddle = hs.find_saddle(system, minimum.x.at[-1, 0].add(1.0), 1, tol=1e-5)
print(f"{saddle.message} Barrier {saddle.energy - minimum.energy:.4f} eV, {system.calls} calls.")
system.to_atoms(saddle.x).write("saddle.xyz")
