import json
import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import pytest

import orblocks as orb
from orblocks.models import overactuated, point_mass
from orblocks.study.report.advice import advise

LAG = orb.Problem.tracking((-1, 1, 1), 1)
MARKUP = '</td><script>document.title="ran"</script><img src=x>$\\bad{$ & é'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    problem = point_mass.problem().replace(limits=40, input_names=[MARKUP, "north"])
    designs = {MARKUP: orb.design_feedforward(problem), "robust": orb.design_robust_regulator(problem)}
    study = orb.compare(designs, {"nominal": problem, MARKUP: problem.replace(B=0.8 * problem.B)})
    return study, designs, study.report(tmp_path_factory.mktemp("report") / "report.html")


def test_it_holds_everything_and_needs_nothing(written):
    study, designs, path = written
    page = Page(path)
    assert any(text.startswith("Take “robust”.") for text in page.text)
    assert {"Model", "Assumptions", "Margins", "stabilisable", MARKUP} <= set(page.text)
    assert {f"{entry + 0.0:.6g}" for entry in designs["robust"].controller.A.flat} <= set(page.text)
    assert {f"{row['settling_time']:.5g}" for row in study if row["design"] == "robust"} <= set(page.text)
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert sum(image["alt"].startswith("The loop of") for image in images) == 2
    assert all(image["src"].startswith("data:") for image in images)
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "iframe"}
    assert not re.search(r"https?:|url\(|@import", path.read_text(encoding="utf-8"))


def test_schedules_clocks_and_failures_have_their_place(tmp_path):
    import control

    problem = overactuated.problem()
    designs = {"schedule": orb.design_allocation(problem, 2), "broken": lambda bd: 1 / 0}
    text = "".join(Page(orb.compare(designs, T=1).report(tmp_path / "a.html")).text)
    assert "thetas =" in text
    assert "“broken” cannot be run on nominal" in text
    text = "".join(Page(orb.compare({"d": control.ss(1, 0.1, -1, 0, 0.1)}, LAG).report(tmp_path / "b.html")).text)
    assert "read every 0.1" in text


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ((0, 1, 1, 0), "is unstable on nominal"),
        ((-1, 1, 0, -5), "never settles"),
        ((-1, 1, 0, -200), "keeps a steady error"),
        ((0, 1, -1e3, 0), "has a disk margin of only"),
        ((0, 1, -0.1, -0.1), "takes up to 39.1"),
        ((0, 1, -1, -1), "does as well"),
    ],
)
def test_the_advice_names_what_decided(other, reason):
    advice, (said,) = advise(orb.compare({"good": (0, 1, -1, -1), "other": other}, LAG)._cases)
    assert advice.startswith("Take “good”. It is stable, settles within 3.91, leaves no steady error")
    assert said.startswith(f"“other” {reason}")


def test_the_advice_warns_of_what_must_be_measured_and_takes_nothing_unstable():
    designs = {"own": (0, 1, -1, -1), "law": orb.design_feedforward(LAG, K=5)}
    advice, reasons = advise(orb.compare(designs)._cases)
    assert advice.startswith("Take “law”.")
    assert reasons[-1].endswith("With the sensors alone, take “own”.")
    assert advise(orb.compare(designs, {"a": LAG, "b": LAG.replace(A=9)})._cases)[0].startswith("Take none")


def test_the_advice_recommends_nothing_that_it_would_not_use():
    ramp = orb.Problem.tracking((-1, 1, 1), orb.ramp())
    advice, _ = advise(orb.compare({"P": (-1, 1, 0, -5)}, ramp)._cases)
    assert advice.startswith("No design settles")
    assert advice.endswith("but never settles on nominal, with an error that grows without bound.")
    advice, _ = advise(orb.compare({"I": (0, 1, -1e3, 0)}, LAG)._cases)
    assert advice.startswith("No design that settles has a safe margin")
    _, reasons = advise(orb.compare({"law": orb.design_feedforward(LAG)})._cases)
    assert "relies on the model" in reasons[0]
    _, reasons = advise(orb.compare({"law": orb.design_feedforward(LAG), "I": (0, 1, -1e3, 0)})._cases)
    assert reasons[-1].endswith("which must then be measured.")


# The report has no script, so a page around it takes the measures. Its frame may be narrower than a window can be.
MEASURES = """<iframe src="report.html" style="width:WIDTHpx; height:800px; border:0" onload="
const page = this.contentDocument, images = [...page.images];
const spilled = [...page.querySelectorAll('table, img')].filter(
    each => each.getBoundingClientRect().right > page.documentElement.clientWidth);
document.body.textContent = JSON.stringify({
    title: page.title, broken: images.filter(image => !image.naturalWidth).length, images: images.length,
    wider: page.documentElement.scrollWidth > page.documentElement.clientWidth, scrolled: spilled.length})"></iframe>"""


def browse(folder, *arguments):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, f"--user-data-dir={folder / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on PATH")
@pytest.mark.parametrize("width", [360, 1300])
def test_in_a_browser(written, width, tmp_path):
    frame = written[2].with_name("frame.html")
    frame.write_text(MEASURES.replace("WIDTH", str(width)))
    found = json.loads(unescape(re.search(r"\{.*\}", browse(tmp_path, "--dump-dom", frame.as_uri())).group()))
    assert (found["title"], found["images"], found["broken"]) == ("Comparison of regulators", 8, 0)
    assert not found["wider"]
    assert (found["scrolled"] > 0) == (width == 360)
