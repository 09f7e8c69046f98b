"""One landscape on several hosts: `srun python many_hosts.py`. It also runs alone."""

import os

import jax

import jaxhisd as hs

if int(os.environ.get("SLURM_NTASKS", "1")) > 1:
    jax.distributed.initialize()  # before any computation; Slurm supplies the addresses
jax.config.update("jax_enable_x64", True)

land = hs.explore(hs.models.hypercube(), [0.7, 0.9, -1.2, 0.4], store="hypercube.db")
if jax.process_index() == 0:
    print(land)
