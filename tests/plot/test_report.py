import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import jaxhisd as hs
from jaxhisd import plot
from jaxhisd.plot import style
from tests.plot import samples
from tests.plot.samples import HOSTILE, build

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1300,900 --dump-dom"
)

# Goes before the page's own script, to see its errors.
WATCH = """<script>
const problems = [];
addEventListener("error", (event) => problems.push(event.message), true);
addEventListener("securitypolicyviolation", (event) => problems.push(event.blockedURI));
</script>"""

DRIVER = """<script>
const all = (query) => [...document.querySelectorAll(query)];
const texts = (query) => all(query).map((node) => node.textContent.trim());
const pixel = (id, x, y) => "#" + [...all(id)[0].getContext("2d").getImageData(x, y, 1, 1).data]
  .slice(0, 3).map((value) => value.toString(16).padStart(2, "0")).join("");
function clickOn(id) {
  all("#views [value=graph]")[0].click();
  const frame = all("#graph")[0].getBoundingClientRect();
  const [clientX, clientY] = [frame.left + points[id].at[0], frame.top + points[id].at[1]];
  const click = new MouseEvent("click", {clientX, clientY});
  document.elementFromPoint(clientX, clientY).dispatchEvent(click);
}
const press = (query) => all(query)[0].dispatchEvent(new MouseEvent("click"));
const links = (query) => all(query).filter((link) => link.style.display !== "none")
  .map(({dataset}) => [+dataset.source, +dataset.target]).sort();
addEventListener("load", () => {
  const seen = {};
  try { STEPS } catch (error) { problems.push(String(error)); }
  seen.problems = problems.concat(performance.getEntriesByType("resource").map((r) => r.name));
  document.body.replaceChildren(Object.assign(document.createElement("output"), {
    textContent: JSON.stringify(seen),
  }));
});
</script>"""


@pytest.fixture
def drive(tmp_path):
    """Open a landscape's report, run some steps in it, and return what they put in `seen`."""
    if BROWSER is None:
        pytest.skip(
            "the report is tested in a browser, and no chromium or google-chrome is on PATH"
        )

    def run(land, steps, **keywords):
        file = plot.report(land, tmp_path / "report.html", **keywords)
        page = file.read_text(encoding="utf-8").replace("<body>", "<body>" + WATCH, 1)
        file.write_text(page + DRIVER.replace("STEPS", steps), encoding="utf-8")
        command = [BROWSER, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            command.append("--no-sandbox")
        done = subprocess.run(
            [*command, file.as_uri()], capture_output=True, encoding="utf-8", timeout=120
        )
        found = re.search("<output>(.*)</output>", done.stdout)
        assert found, done.stderr
        seen = json.loads(html.unescape(found[1]))
        assert seen.pop("problems") == []
        return seen

    return run


def test_clicks_and_the_filter(drive):
    land = samples.butterfly()
    steps = """
        seen.evidence = texts("#evidence");
        seen.colour = pixel("#graph", ...points[4].at);
        clickOn(4);
        seen.point = texts("#heading, #facts tr:first-child td, #coordinates td");
        seen.spectrum = [texts("#spectrum span"), texts("#spectrum .unstable")];
        seen.neighbours = [texts("#above button"), texts("#below button")];
        const old = points[2].at;
        all("#filter input")[0].click();
        seen.filtered = [all("#choice option").map((o) => +o.value), pixel("#graph", ...old)];
        all("#below button")[1].click();
        seen.followed = [...texts("#heading"), all("#choice option").length];
        all("#none")[0].click();
        seen.none = texts("#status")[0].slice(0, 21);
    """
    seen = drive(land, steps)
    ids, colour_where_a_minimum_was = seen.pop("filtered")
    assert ids == [4, 5, 6, 7, 8] and colour_where_a_minimum_was != style.colour(0)
    assert seen == {
        "evidence": [str(land.evidence)],
        "colour": style.colour(1),
        "point": ["Point 4, index 1", "-0.787734152", "-0.95812931", "0.37568283"],
        "spectrum": [["-3.57401", "7.34952"], ["-3.57401"]],
        "neighbours": [["8 (search)"], ["1 (flow)", "2 (flow)"]],
        "followed": ["Point 2, index 0", 9],
        "none": "Showing 0 of 9 points",
    }


def test_names_and_keys_of_a_field_stay_text(drive):
    land = build([{HOSTILE: np.array(1.0)}], [0], name=HOSTILE, space=HOSTILE)
    steps = """
        seen.texts = texts("#name, #coordinates th, #facts tr:first-child td");
        seen.texts.push(texts("#spectrum span")[0]);
        seen.summary = texts("#summary")[0];
        seen.images = all("img").length;
    """
    seen = drive(land, steps)
    assert seen["texts"] == [f"Landscape of {HOSTILE}", "none", f"x.{HOSTILE}", "-0.5 + 2i"]
    assert seen["summary"].endswith(HOSTILE) and seen["images"] == 0


def test_species_stay_text(drive):
    land = build([np.eye(2)], [0], [0], state="particles", species=("Ar", HOSTILE))
    seen = drive(land, 'seen.caption = texts("#caption")[0]; seen.images = all("img").length;')
    assert f"2 particles: Ar, {HOSTILE}." in seen["caption"] and seen["images"] == 0


def test_a_field_rises_from_left_to_right(drive):
    steps = 'clickOn(2); seen.sides = [pixel("#state", 2, 100), pixel("#state", 218, 100)];'
    assert drive(samples.waves(64, 64), steps)["sides"] == ["#053061", "#67001f"]


def decoded(address):
    data = base64.b64decode(address.removeprefix("data:image/webp;base64,"))
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"), int)


def test_the_pathway_map(drive):
    land = samples.nematic()
    steps = """
        seen.view = texts("#views [aria-pressed=true]");
        seen.edges = links("#map .link");
        press("#map [data-id='4']");
        seen.point = texts("#heading, #map .node.selected text");
        seen.marked = links("#map .link.selected");
        seen.pictures = [all("#map .selected image")[0].href.baseVal, all("#rendered img")[0].src];
        all("#filter input")[0].click();
        seen.filtered = links("#map .link");
    """
    seen = drive(land, steps)
    edges = sorted([e.source, e.target] for e in land.edges)
    node, detail = seen.pop("pictures")
    assert seen == {
        "view": ["Pathway map"],
        "edges": edges,
        "point": ["point 4", "E = 24.89", "Point 4, index 2"],
        "marked": [edge for edge in edges if 4 in edge],
        "filtered": [edge for edge in edges if edge[1] < 6],
    }
    # This director is at 1.4 rad, nearly upright, so the picture changes mostly from side to side.
    up, across = (np.abs(np.diff(decoded(node), axis=axis)).mean() for axis in (0, 1))
    assert node == detail and across > 2 * up


def test_a_picture_of_ones_own(drive):
    def draw(ax, x):
        ax.axhspan(0, 1, color="red" if x[0] > 0 else "blue")

    steps = """
        seen.pictures = [0, 1].flatMap((id) => {
            press(`#map [data-id='${id}']`);
            return [all("#map .selected image")[0].href.baseVal, all("#rendered img")[0].src];
        });
    """
    seen = drive(build([np.ones(3), -np.ones(3)], [0, 0], [0, 1]), steps, draw=draw)
    assert [decoded(picture)[100, 150].argmax() for picture in seen["pictures"]] == [0, 0, 2, 2]


def test_two_unknowns_open_on_the_surface_with_its_descents(drive):
    land = samples.butterfly()
    steps = """
        seen.view = texts("#views [aria-pressed=true]");
        seen.descents = links("#surface .link");
        const matrix = (id) => all(`#surface [data-id='${id}']`)[0].transform.baseVal[0].matrix;
        seen.places = points.map(({id}) => [matrix(id).e, matrix(id).f]);
        seen.misses = all("#surface .link").map(({dataset, firstChild}) => {
            const {x, y} = firstChild.getPointAtLength(firstChild.getTotalLength());
            return Math.hypot(x - matrix(dataset.target).e, y - matrix(dataset.target).f);
        });
        press("#surface [data-id='6']");
        seen.point = texts("#heading");
    """
    seen = drive(land, steps, system=hs.models.butterfly())
    assert (seen["view"], seen["point"]) == (["Surface"], ["Point 6, index 1"])
    assert seen["descents"] == sorted([e.source, e.target] for e in land.edges if e.kind == "flow")
    assert max(seen["misses"]) < 2
    agreement = np.corrcoef(np.transpose(seen["places"]), np.transpose([p.x for p in land.points]))
    np.testing.assert_allclose(np.diag(agreement, 2), [1, -1], atol=1e-5)


def test_without_a_system_the_surface_says_what_it_lacks(drive, tmp_path):
    steps = """
        press("#views [value=surface]");
        seen.status = texts("#status")[0];
        seen.counts = [all("#surface .node").length, all("#surface .link").length];
    """
    seen = drive(samples.butterfly(), steps)
    assert "give report() the system" in seen["status"] and seen["counts"] == [9, 0]
    with pytest.raises(TypeError, match="args needs its system"):
        plot.report(samples.butterfly(), tmp_path / "a.html", args=1.0)


def test_a_line_is_drawn(drive):
    seen = drive(samples.waves(2000), 'clickOn(0); seen.colour = pixel("#state", 200, 8);')
    assert seen["colour"] == style.colour(0)


def test_each_of_6561_points_has_a_place_to_click(drive, tmp_path):
    steps = """
        seen.picked = [0, 1234, 3280, 6560].map((id) => (clickOn(id), +all("#choice")[0].value));
        seen.places = new Set(points.map((point) => String(point.at.map(Math.round)))).size;
    """
    assert drive(samples.hypercube(8), steps) == {"picked": [0, 1234, 3280, 6560], "places": 6561}
    assert (tmp_path / "report.html").stat().st_size < 3e6


def test_no_points(drive):
    seen = drive(samples.empty(), 'seen.status = texts("#status");')
    assert seen["status"] == ["No points were found."]


def test_the_page_refers_to_nothing_outside(tmp_path):
    page = plot.report(samples.butterfly(), tmp_path / "a.html").read_text(encoding="utf-8")
    assert not re.search(r"https?:|src=|href=|url\(|@import", page)
    assert "default-src 'none'" in page


def test_no_pyplot(tmp_path, request):
    code = (
        "import sys; from jaxhisd import plot; from tests.plot import samples; "
        "plot.report(samples.waves(8, 8), sys.argv[1]); print('matplotlib.pyplot' in sys.modules)"
    )
    command = [sys.executable, "-c", code, tmp_path / "a.html"]
    assert subprocess.check_output(command, cwd=request.config.rootpath).strip() == b"False"


def test_a_store_is_not_overwritten(tmp_path):
    land, file = samples.butterfly(), tmp_path / "land.hisd"
    land.save(file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="another file"):
        plot.report(land, file)
    assert file.read_bytes() == before
    with pytest.raises(TypeError, match="must be a Landscape"):
        plot.report(file, land)
