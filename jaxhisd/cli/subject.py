"""What a command works on: the system that the arguments describe, and its starts."""

import copy
import difflib
import math
import re
import warnings
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.cli.catalogue import MODELS, Model
from jaxhisd.cli.formula import MAX_VARIABLES, Formula, constant, is_reserved, parse, position
from jaxhisd.cli.script import load_script, names_script
from jaxhisd.cli.starts import Shape, read_starts
from jaxhisd.cli.varying import varied
from jaxhisd.landscape.storage.export import columns
from jaxhisd.problem.black_box.system import BlackBox
from jaxhisd.problem.layout import Layout, as_arrays
from jaxhisd.problem.spaces.flat import Space
from jaxhisd.problem.spaces.level_set import LevelSet
from jaxhisd.problem.spaces.spheres import Spheres
from jaxhisd.problem.spaces.torus import Torus
from jaxhisd.problem.symmetries.grids import Translations
from jaxhisd.problem.symmetries.group import Symmetry
from jaxhisd.problem.symmetries.particles import Particles
from jaxhisd.problem.system import Energy, Field, System

SYMMETRIES = {
    "none": (),
    "sign": (Symmetry(np.negative),),
    "particles": (Particles(),),
    "trapped-particles": (Particles(translations=False),),
    "translations": (Translations(),),
}


@dataclass
class Subject:
    """`shape` is that of x where it is fixed. `starts` is like x0, with a leading axis."""

    name: str
    system: System
    x0: Any
    shape: Shape | None = None
    args: dict[str, float] | None = None
    starts: Any = field(default=None, init=False)

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])

    def start(self, which: int | slice) -> Any:
        return jax.tree.map(lambda leaf: leaf[which], self.starts)


@dataclass(frozen=True)
class _Formulas:
    """Formulas as one function of x. Equal ones share their compiled code."""

    formulas: tuple[Formula, ...]
    scalar: bool = False

    def __call__(self, x: Array, args: Any = None) -> Array:
        if _size(self.formulas) > x.size:
            raise ValueError(f"A formula uses {_size(self.formulas)} variables; x has {x.size}.")
        values = [jnp.asarray(f.evaluate(x.ravel(), jnp, args), x.dtype) for f in self.formulas]
        if self.scalar:
            return values[0]
        return jnp.stack(values).reshape(x.shape if len(values) == x.size else -1)


def _size(formulas: tuple[Formula, ...]) -> int:
    return max((position(name) + 1 for f in formulas for name in f.variables), default=0)


def subject_of(options: Namespace) -> Subject:
    parameters = dict(options.param)
    if len(parameters) < len(options.param):
        raise ValueError("--param gives the same parameter twice.")
    space, constraints = _space(options.space, parameters)
    if (free := getattr(options, "vary", None)) in parameters:
        raise ValueError(f"{free} is the parameter that varies; leave out --param {free}.")
    ranges = {free: options.over} if free else {}
    if second := getattr(options, "second", None):
        if second[0] == free:
            raise ValueError(f"--second must name another parameter than --vary {free}.")
        ranges[second[0]] = second[1]
    text = options.system[0]
    key = text.lower().replace("_", "-").replace("ü", "u")
    if key not in MODELS and not names_script(text):
        subject = _from_formulas(options, parameters | dict.fromkeys(ranges), constraints)
    elif len(options.system) > 1:
        raise ValueError(
            f"Unexpected {options.system[1]!r} after {text}; join numbers with commas, as in "
            "--start -2,1, and repeat a flag for each of its values."
        )
    elif options.field:
        raise ValueError(f"--field is for a formula; {text} says itself what it is. Leave it out.")
    elif key in MODELS:
        model = MODELS[key]
        system, x0 = model.build(parameters, options.seed)
        if free:
            system = _model_in(ranges, options, model, parameters)
        if "n" in parameters and options.shape and options.shape[0] != len(x0):
            raise ValueError("--shape does not fit --param n; leave one of them out.")
        fixed = "n" in parameters or not model.sizes or model.meshed
        subject = Subject(key, system, x0, x0.shape if fixed else None)
    else:
        system, own = load_script(text)
        own = None if own is None else as_arrays(own, "x0")
        subject = Subject(text, system, own, getattr(own, "shape", None), parameters or None)
    if free:
        subject.args = (subject.args or {}) | {free: options.over[0]}
    if second:
        known = (MODELS[key].defaults if key in MODELS else {}) | parameters
        if not min(second[1]) <= known.get(second[0], math.nan) <= max(second[1]):
            raise ValueError(f"Give --param {second[0]}=VALUE, within the range of --second.")
        subject.args = (subject.args or {}) | {second[0]: float(known[second[0]])}
    if options.workers:
        if not isinstance(subject.system, BlackBox):
            raise ValueError(
                "--workers is for an hs.BlackBox or hs.Atomistic in a Python file. A JAX function "
                "uses all cores by itself; leave it out."
            )
        subject.system.use_workers(options.workers)
    if space is not None:
        subject.system = _with(subject.system, "space", space)
    if options.symmetry:
        groups = [group for name in dict.fromkeys(options.symmetry) for group in SYMMETRIES[name]]
        subject.system = _with(subject.system, "symmetry", tuple(groups))
    _add_starts(subject, options.start, options.shape)
    if key in MODELS:
        MODELS[key].require_within_limit(subject.x0)
    return subject


def _model_in(ranges: dict, options: Namespace, model: Model, parameters: dict) -> System:
    for name, flag in zip(ranges, ("--vary", "--second"), strict=False):
        if name not in model.parameters:
            known = ", ".join(model.parameters) or "none"
            raise ValueError(f"{flag} must name a parameter of this model; it has {known}.")

    def build(values: dict) -> System:
        return model.build(parameters | values, options.seed)[0]

    system, fn = varied(build, ranges)
    return _with(system, "fn", fn)


def _with(system: System, name: str, value: Any) -> System:
    """Systems are frozen, and their constructors differ."""
    system = copy.copy(system)
    object.__setattr__(system, name, value)
    return system


def _space(text: str | None, parameters: dict) -> tuple[Space | None, tuple[Formula, ...]]:
    if text is None:
        return None, ()
    kind, _, rest = text.partition(":")
    if text in ("flat", "spheres"):
        return Space() if text == "flat" else Spheres(), ()
    if kind == "torus" and rest:
        periods = [math.inf if p.strip() == "inf" else constant(p) for p in rest.split(",")]
        return Torus(periods if len(periods) > 1 else periods[0]), ()
    if kind == "level" and rest:
        constraints = tuple(parse(part, parameters) for part in rest.split(";"))
        return LevelSet(_Formulas(constraints)), constraints
    raise ValueError(f"--space must be flat, spheres, torus:PERIOD or level:FORMULA, not {text!r}.")


def _from_formulas(
    options: Namespace, parameters: dict[str, float | None], constraints: tuple[Formula, ...]
) -> Subject:
    texts = options.system
    flags = {
        name: "--vary" if name == getattr(options, "vary", None) else "--param"
        for name in parameters
    }
    for name in filter(is_reserved, parameters):
        raise ValueError(f"{flags[name]} {name}: formulas already use this name; choose another.")
    try:
        formulas = tuple(parse(text, parameters) for text in texts)
    except ValueError:
        if len(texts) > 1 or not re.fullmatch(r"[^\W\d]{2}[\w-]+", texts[0]):
            raise
        close = difflib.get_close_matches(texts[0].lower(), MODELS, 1, 0.5)
        hint = f"Did you mean {close[0]}?" if close else "`jaxhisd models` lists the models."
        raise ValueError(f"{texts[0]} is not a model, a formula or FILE.py:NAME. {hint}") from None
    every = formulas + constraints
    variables = {name for formula in every for name in formula.variables}
    if not any(formula.variables for formula in formulas):
        raise ValueError("The formula has no variable; write it in x, y, z or x1, x2, ...")
    if len({len(name) == 1 for name in variables}) > 1:
        raise ValueError("Write the variables either as x, y, z or as x1, x2, ..., not both.")
    for name in sorted(parameters.keys() - {name for f in every for name in f.parameters}):
        raise ValueError(f"{flags[name]} {name} does not appear in the formula.")
    size, count = _size(every), len(formulas)
    is_field = count > 1 or options.field
    if is_field and size > count:
        raise ValueError(f"A field in {size} variables needs {size} formulas, not {count}.")
    if count == 1 and len(variables) < size and options.space is None:
        warnings.warn(
            f"x has {size} coordinates but the formula uses only {', '.join(sorted(variables))}, "
            "so no stationary point is isolated.",
            stacklevel=1,
        )
    if count > size and not all(formula.variables for formula in formulas):
        raise ValueError(
            f"One of the {count} formulas is only a number. If it belongs to a flag, join the "
            "numbers with commas, as in --start -2,1. If it is meant, write it as in 1 + 0*y."
        )
    shape = options.shape or (max(size, count),)
    if max(count, math.prod(shape)) > MAX_VARIABLES:
        raise ValueError(f"Formulas may have {MAX_VARIABLES} variables; use FILE.py:NAME instead.")
    system = Field(_Formulas(formulas)) if is_field else Energy(_Formulas(formulas, scalar=True))
    # Unequal coordinates, since the origin and the diagonal are often special.
    x0 = np.linspace(0.1, 0.2, math.prod(shape)).reshape(shape)
    return Subject(", ".join(texts), system, x0, shape)


def _typed_like(starts: np.ndarray, subject: Subject) -> np.ndarray:
    """A system's own start says whether its states are complex."""
    if np.iscomplexobj(subject.x0):
        return starts.astype(complex)
    if np.iscomplexobj(starts) and subject.x0 is not None:
        raise ValueError(
            f"--start is complex, but {subject.name[:60]} has real states; give real numbers."
        )
    return starts


def _free_atoms(system: Any, sources: list[str]) -> np.ndarray:
    """The states in XYZ files of a structure, which may list its fixed atoms too."""
    frames, _, species, lattices = read_starts(sources, None, 2)
    atoms, free = system.to_atoms(system.x0), np.array(system.surroundings["free"])
    listed = np.ones_like(free) if frames.shape[1] == len(free) else free
    symbols = tuple(atoms.symbols[listed])
    if frames.shape[1] != len(symbols) or species and species != symbols:
        raise ValueError(
            f"{sources[0]} has other atoms than the system, or has them in another order; list "
            "all of its atoms, or the free ones."
        )
    if system.has_strain and len(lattices) not in (0, len(frames)):
        raise ValueError(f"{sources[0]} has a Lattice in some frames only; give each its own.")
    for lattice in set(lattices):
        if len(lattice) != 9:
            raise ValueError(f"{sources[0]} needs nine numbers in Lattice; correct it.")
        strained = atoms.copy()
        strained.set_cell(np.reshape(lattice, (3, 3)), scale_atoms=system.has_strain)
        system.state_of(strained, sources[0])  # refuses a cell that the system cannot have
    states = []
    for i, frame in enumerate(frames):
        if system.has_strain and lattices:
            atoms.set_cell(np.reshape(lattices[i], (3, 3)), scale_atoms=True)
        atoms.positions[listed] = frame
        states.append(system.state_of(atoms, sources[0]))
    return np.array(states)


def _add_starts(subject: Subject, sources: list[str], shape: Shape | None) -> None:
    only_xyz = all(source.lower().endswith((".xyz", ".extxyz")) for source in sources)
    if not sources:
        if subject.x0 is None:
            raise ValueError(f"{subject.name} needs --start, or a variable x0 in its file.")
        if shape is not None and shape != getattr(subject.x0, "shape", None):
            raise ValueError("--shape does not fit the default start; give --start too.")
        subject.starts = jax.tree.map(lambda leaf: np.asarray(leaf)[None], subject.x0)
        return
    if subject.system.surroundings and only_xyz:
        subject.starts = _free_atoms(subject.system, sources)
    elif shape is None and subject.x0 is not None and not hasattr(subject.x0, "shape"):
        layout = Layout.of(subject.x0)
        flat = read_starts(sources, (layout.size,), names=columns(layout)).values
        subject.starts = layout.unflatten(_typed_like(flat, subject))
    else:
        _add_arrays(subject, sources, shape or subject.shape)
    subject.x0 = subject.start(0)


def _add_arrays(subject: Subject, sources: list[str], shape: Shape | None) -> None:
    groups = subject.system.symmetry
    particles = any(isinstance(group, Particles) for group in groups)
    data = read_starts(sources, shape, getattr(subject.x0, "ndim", 2 if particles else 1))
    subject.starts = _typed_like(data.values, subject)
    if particles and shape is None and data.values.shape[-1] > 3:
        raise ValueError(
            f"The start has {data.values.shape[-1]} coordinates for each particle. Remove any "
            "other columns, or give the shape of one start, as in --shape 7,3."
        )
    if data.species:
        groups = tuple(_of_species(group, data.species) for group in groups)
        subject.system = _with(subject.system, "symmetry", groups)


def _of_species(group: Any, species: tuple[str, ...]) -> Any:
    if not isinstance(group, Particles):
        return group
    if not group.species:
        return Particles(group.translations, species=species)
    if len(set(zip(group.species, species, strict=False))) > len(set(group.species)):
        raise ValueError(
            "--start has unlike atoms where the system has like ones; list them in its order."
        )
    return group
