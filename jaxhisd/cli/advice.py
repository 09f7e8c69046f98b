"""The library's advice, reworded for someone who has flags and no Python call."""

import re

# Each of the library's phrases, with what the command says in its place.
_PHRASES = {
    "; see .index and .nullity": "",
    "another start or v0": "another --start or --direction",
    ", or a smaller step if you chose one": "",
    "or hs.explore.": "or `jaxhisd explore`.",
    "so .index is": "so the index is",
    "sign of .nullity eigenvalues": "sign of some eigenvalues",
    "a tol above .residual": "a --tol above the residual",
    "a larger tol": "a larger --tol",
    "another seed": "another --seed",
    "pass labelled=True": "give --labelled",
    ", or other values in explore_at": ", or another range in --over",
    "give explore_at more values": "give more values in --explore-at",
    "explore_at must": "--explore-at must",
    "follow with this store": "follow with this --store",
    "another x0": "another --start",
    "x0 is no usable start": "The start cannot be used",
    "a is no usable state": "The first state cannot be used",
    "b is no usable state": "The second state cannot be used",
    "a and b lead": "Both states lead",
    "for one value, use explore": "for one value, use `jaxhisd explore`",
    "Pass prove=True": "Give --prove",
    "use bounds": "use --bounds",
    "give bounds": "give --bounds",
    "(lower, upper), each a number or shaped like x0": "given once, or once for each coordinate",
    "the two corners of a box, such as ([xmin, ymin], [xmax, ymax]), not one range for each "
    "coordinate": "LOW,HIGH with LOW below HIGH",
    "Each of dts": "Each of --dts",
    "Reduce dt, or use scheme=hs.SemiImplicit() or hs.Adaptive()": (
        "Reduce --dts, or use --scheme semi-implicit"
    ),
    "Raise save_every, or pass save_every=None": "Raise --dts, or lower --t-end",
    "pass parameters with args=": "parameters as a second argument, which --param fills",
    "leave out args": "leave out --param",
    "call it first: hs.models.name()": "give its name, as `jaxhisd models` lists it",
    "system and args": "system and --param",
    "or its args": "or its parameters",
    "space=hs.Torus(period)": "--space torus:PERIOD",
    "space=hs.LevelSet(lambda x: c(x) - c(x0))": "--space level:FORMULA, as in level:x*y-2",
    "(try Particles(translations=False))": "(try --symmetry trapped-particles)",
    "(try Particles(species=...))": "(give the species in an XYZ file)",
    "(is that axis periodic? see Translations(axes=...))": "(is that axis periodic?)",
    " If the matrix fits in memory, use method=hs.TrustRegion(dense=True).": "",
}
_WORDS = {
    "x0": "the start",
    "x0s[0]": "the first start",
    "v0": "--direction",
    "reference_dt": "--reference-dt",
    "t_end": "--t-end",
    **{
        f"max_{what}": f"--max-{what}" for what in ("steps", "seconds", "points", "index", "energy")
    },
    "symmetry=hs.Particles(translations=True)": "--symmetry particles",
    "symmetry=hs.Particles(translations=False)": "--symmetry trapped-particles",
    "symmetry=hs.Translations()": "--symmetry translations",
}
# A word within a file's name, a quotation or a piece of code is left alone.
_WORD = re.compile(rf"(?<![\w/\\.'(-])({'|'.join(map(re.escape, _WORDS))})(?![\w/\\')]|\.\w)")
_PYTHON = re.compile(r"\bhs\.[A-Z]|\bpass \w+=|\(lattice=")


def in_flags(text: str) -> str:
    for phrase, reworded in _PHRASES.items():
        text = text.replace(phrase, reworded)
    text = re.sub(r"^(index|over|bounds|diffusion|tol) ", r"--\1 ", text)
    text = _WORD.sub(lambda match: _WORDS[match[1]], text)
    if _PYTHON.search(text):
        text += " The Python in this advice belongs in a file, given as FILE.py:NAME."
    return text
