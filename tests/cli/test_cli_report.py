"""`dedupe --report`, as Chromium shows it."""

import json
import shutil
from pathlib import Path

import pytest

JOB = "dedupe a.jsonl -m jaccard -r 0.3 --shingle-words 3 --keep first --report a.html"
MARKUP = '</div></td><script>document.title="x"</script><img src=x onerror="document.title=1">&amp;'


def words(first, end):
    return " ".join(f"w{n}" for n in range(first, end))


def write(texts, **more):
    Path("a.jsonl").write_text("".join(json.dumps({"text": x, **more}) + "\n" for x in texts))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=program, args=offline)


@pytest.fixture
def shown(browser):
    """Opens the report, which must fetch nothing, and must fit a narrow window."""
    page, fetched = browser.new_page(viewport={"width": 600, "height": 800}, bypass_csp=True), []
    page.on("request", lambda request: fetched.append(request.url))

    def shown():
        page.goto(address := Path("a.html").absolute().as_uri())
        assert [url for url in fetched if not url.startswith("data:")] == [address]
        assert page.evaluate("document.documentElement.scrollWidth") <= 600
        return page

    yield shown
    page.close()


def test_it_has_the_counts_the_distances_and_the_differences(run, shown):
    edited = f"{words(0, 20)} CHANGED {words(21, 40)}"
    write([words(0, 40), edited, words(0, 40), words(100, 140), words(100, 140), None, "alone"])
    run(JOB)
    page = shown()
    names, counts = (page.locator(tag).all_inner_texts() for tag in ("dt", "dd"))
    assert dict(zip(names, counts, strict=True)) == {
        "Rows": "7",
        "Kept": "4",
        "Dropped": "3",
        "Groups": "2",
        "Null texts": "1",
    }
    bins = [row.split() for row in page.locator("#distances tr").all_inner_texts()[1:]]
    assert [row for row in bins if row[-2] != "0"] == [
        ["0", "2", "2"],
        ["up", "to", "0.15", "1", "3"],
    ]
    kept, dropped = page.locator("#borderline .text").all()[:2]
    assert dropped.inner_text() == edited
    assert [x.locator("mark").inner_text().strip() for x in (kept, dropped)] == ["w20", "CHANGED"]
    assert kept.bounding_box()["y"] == dropped.bounding_box()["y"]
    assert page.locator("#groups h3").all_inner_texts()[0].startswith("2 rows")


def test_the_users_text_stays_text(run, shown):
    write([f"{MARKUP} {{0}} \u202e{'x' * 100}"] * 2, title=MARKUP)
    Path("a.jsonl").rename("&lt;b&gt;.jsonl")
    run(JOB.replace("a.jsonl", "&lt;b&gt;.jsonl"))
    page = shown()
    assert page.title() == "Near-duplicates in &lt;b&gt;.jsonl"
    assert page.locator("script, img").count() == 0
    assert page.locator(".text").first.inner_text().startswith(MARKUP + " {0} \\u202e")
    assert MARKUP in page.locator("td small").first.inner_text()


def test_photos_are_shown_side_by_side(run, shown):
    from photos import photo, save

    save(photo(0), "album/a.jpg")
    save(photo(0).resize((320, 240)), "album/b'&.jpg")
    run("dedupe album --images --report a.html")
    images = shown().locator("#borderline img")
    assert images.evaluate_all("all => all.map(x => x.naturalWidth)") == [200, 200]
    assert images.last.get_attribute("alt").endswith("b'&.jpg")


def test_its_size_is_bounded(run):
    texts = [words(n * 1000, n * 1000 + 600) for n in range(60)]
    write(
        [text.replace("0 ", f"{edit} ", 30) for text in texts for edit in "0abc"], title="t" * 9000
    )
    run(JOB + " -o b.jsonl")
    assert 20_000 < Path("a.html").stat().st_size < 400_000
    assert len(Path("b.jsonl").read_text().splitlines()) == 60


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a.jsonl -m jaccard -r 0", "No row was dropped"),
        ("a.jsonl -m jaccard -r 0.4 --shingle-words 2", "beyond"),
        ("a.rann --keep last", "w12"),
        ("a.jsonl --against a.rann", "Rows matched"),
        ("b.csv -m inner_product -r -2 --keep first", "north"),
    ],
)
def test_every_kind_of_job_has_one(run, source, expected):
    write([words(n, n + 12) for n in range(0, 9, 2)])
    Path("b.csv").write_text("name,x,y\nnorth,0.5,2.5\nsouth,0.5,2.0\n")
    run("build a.jsonl -m jaccard -r 0.4 --shingle-words 2 -o a.rann")
    run(f"dedupe {source} --report a.html")
    assert expected in Path("a.html").read_text(encoding="utf-8")
