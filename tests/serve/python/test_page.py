"""The page, in headless Chromium."""

import json
import shutil
from pathlib import Path

import pytest
from harness import HOST, TOKEN, run, serve
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on the PATH"
    offline = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}"
    with sync_playwright() as playwright:
        args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", offline]
        yield playwright.chromium.launch(executable_path=chromium, args=args)


@pytest.fixture
def page(browser):
    """Fails the test on a script error, or a request to another host."""
    faults = []
    with browser.new_page() as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: f"//{HOST}:" in sent.url or faults.append(sent.url))
        yield page
    assert faults == []


@pytest.fixture
def shop(page, start):
    with start(token=None) as server:
        page.goto(server.url)
        yield server


def choose(page, words):
    page.get_by_label("Find items by title").fill(words)
    expect(page.locator("#matches li")).to_have_count(1)
    expect(page.locator("#matches li")).to_contain_text(words.split()[-1])
    page.locator("#matches button").click()


def submit(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.get_by_label(label, exact=True).press("Enter")


def expect_hits(page, hits):
    assert hits
    titles = [hit["attributes"].get("title", hit["item"]) for hit in hits]
    expect(page.locator("#hits .title")).to_have_text(titles)
    paths = [" \u203a ".join(map(str, hit["codes"])) for hit in hits]
    expect(page.locator("#hits .path")).to_have_text(paths)
    scores = [float(score) for score in page.locator("#hits .score").all_text_contents()]
    assert scores == pytest.approx([hit["score"] for hit in hits], abs=1e-3)
    nodes = {tuple(hit["codes"][: at + 1]) for hit in hits for at in range(len(hit["codes"]))}
    expect(page.locator("#tree .token")).to_have_count(len(nodes))


def test_a_model_that_knows_visits_can_be_asked_for_one(page, model, index_file, names):
    dated = model.with_name("model-v4")
    with serve("serve", "--model", dated, "--index", index_file, token=None) as server:
        page.goto(server.url)
        choose(page, "no5.")
        page.get_by_label("Next visit").check()
        answer = server.json("/retrieve", {"history": [names[5]], "next": "visit"})
        expect_hits(page, answer["hits"])


def test_proven_hits_are_marked(page, shop, names):
    expect(page.get_by_label("Exact")).to_be_visible()
    expect(page.get_by_label("Next visit")).to_be_hidden()
    choose(page, "no5.")
    for search in ["beam", "exact"]:
        page.get_by_label("Exact").set_checked(search == "exact")
        answer = shop.json("/retrieve", {"history": [names[5]], "search": search})
        expect_hits(page, answer["hits"])
        expect(page.locator("#hits .proven")).to_have_count(answer["proven"])
    assert answer["proven"] == len(answer["hits"])


def test_a_history_and_a_filter_give_the_servers_hits_and_their_paths(page, shop, names):
    choose(page, "CAFÉ no2.")
    choose(page, "no5.")
    expect(page.locator("#history li")).to_have_text(["Café cup no2.", "Café cup no5."])
    expect_hits(page, shop.json("/retrieve", {"history": [names[2], names[5]]})["hits"])

    page.locator("#history button").first.click()
    submit(page, "Filter", "price < 3")
    hits = shop.json("/retrieve", {"history": [names[5]], "where": "price < 3"})["hits"]
    expect_hits(page, hits)
    page.locator("#hits tr").last.hover()
    expect(page.locator("#tree .lit .token")).to_have_text(list(map(str, hits[-1]["codes"])))


def test_html_in_a_title_or_an_error_stays_text(page, shop, markup):
    choose(page, "onerror")
    submit(page, "Filter", "price = 0")
    for place in ["#matches li", "#history li", "#hits .title"]:
        expect(page.locator(place)).to_have_text([markup])
    expect(page.locator("#tree")).to_contain_text(markup)

    submit(page, "Filter", "price < '<img src=x>'")
    expect(page.get_by_role("alert")).to_contain_text("<img src=x>")
    expect(page.get_by_label("Filter")).to_have_attribute("aria-invalid", "true")
    expect(page.locator("#results")).to_be_hidden()
    assert (page.locator("body img, body script").count(), page.title()) == (0, "burn-static")


def test_the_page_asks_for_the_token(page, server):
    page.goto(server.url)
    submit(page, "This server needs its token", "wrong")
    expect(page.get_by_role("alert")).to_contain_text("missing or wrong")
    submit(page, "This server needs its token", TOKEN)
    choose(page, "no1.")
    expect(page.locator("#hits tr")).to_have_count(10)
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_model_that_reads_text_takes_a_question(page, tmp_path):
    t5, index = Path(__file__).parents[2] / "t5/data/original", tmp_path / "titles.bsi"
    titles = "paris\nparis metro\nrome\nroman empire\nthe nile\n"
    run("build", "-", "--tokenizer", t5, "-o", index, stdin=titles)
    with serve("serve", "--model", t5, "--index", index, token=None) as server:
        page.goto(server.url)
        submit(page, "Question", "where is the louvre")
        expect(page.locator("#hits tr")).to_have_count(5)
        expect_hits(page, server.json("/retrieve", {"text": "where is the louvre"})["hits"])
        expect(page.locator("#history-input")).to_be_hidden()
        assert server.json("/v2/models/retriever")["inputs"][0]["name"] == "text"


def test_a_folder_with_a_prompt_takes_a_history_and_a_question_of_two_lines(page, tmp_path):
    model = shutil.copytree(Path(__file__).parents[2] / "checkpoints/data/v5/qwen3", tmp_path / "m")
    prompt = "{{ history | map(attribute='id') | join(', ') }} {{ text }}"
    (model / "burn-static.json").write_text(json.dumps({"prompt": prompt}))
    run("build", "-", "--tokenizer", model, "-o", model / "index.bsi", stdin="paris\nrome\noslo\n")
    with serve("serve", "--model", model, token=None) as server:
        page.goto(server.url)
        choose(page, "rome")
        expect_hits(page, server.json("/retrieve", {"history": ["rome"]})["hits"])

        question = page.get_by_label("Question", exact=True)
        question.fill("where next")
        question.press("Shift+Enter")
        with page.expect_response("**/retrieve?") as answered:
            question.press("Enter")
        query = {"text": "where next\n", "history": ["rome"], "top_k": 10}
        assert answered.value.request.post_data_json == query
        assert answered.value.json()["hits"] == server.json("/retrieve", query)["hits"]
        inputs = server.json("/v2/models/retriever")["inputs"]
        assert {"text", "history"} <= {tensor["name"] for tensor in inputs}
