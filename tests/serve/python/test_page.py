"""The page, in headless Chromium."""

import csv
import json
import re
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest
from harness import HOST, TOKEN, items_of, run, serve, wait_for
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)

PHONE = {"width": 375, "height": 667}
INFO, ITEMS, RETRIEVE = "**/info?", "**/items?*", "**/retrieve?"
TOKEN_LABEL = "This server needs its token"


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


@pytest.fixture
def store(page, model, tmp_path):
    """A shop in which the items have one of three categories, and each title is there twice."""
    items = enumerate(items_of(model / "index.bsi").items())
    rows = [(*item, f"Mug no{n // 2}.", n, ["red", "green", "blue"][n % 3]) for n, item in items]
    catalog, index = tmp_path / "store.csv", tmp_path / "store.bsi"
    with catalog.open("w", newline="") as file:
        csv.writer(file).writerow(["item_id", "semantic_id", "title", "price", "category"])
        csv.writer(file).writerows(rows)
    run("build", catalog, "-o", index)
    with serve("serve", "--model", model, "--index", index, token=None) as server:
        page.goto(server.url)
        yield server


@contextmanager
def routed(page, url, handle):
    page.route(url, handle)
    yield
    page.unroute(url, handle)


def unreachable(page, url):
    return routed(page, url, lambda route: route.abort("connectionrefused"))


@contextmanager
def held(page, url):
    """Keeps the requests from the server until the block ends."""
    routes = []
    with routed(page, url, lambda route: routes.append(route)):
        yield
        # Playwright runs handlers only during one of its calls.
        wait_for(lambda: page.title() and routes)
        for route in routes:
            route.continue_()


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


def expect_answer(page, server, query):
    """The page shows the server's answer to `query` as current. Returns its hits."""
    answer = server.json("/retrieve", query)
    expect_hits(page, answer["hits"])
    expect(page.locator("#hits .proven")).to_have_count(answer["proven"])
    expect(page.locator("#results")).to_have_css("opacity", "1")
    return answer["hits"]


def expect_faded(locator):
    expect(locator).not_to_have_css("opacity", "1")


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
    expect(page.locator("#history .title")).to_have_text(["Café cup no2.", "Café cup no5."])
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
    for place in ["#matches .title", "#history .title", "#hits .title"]:
        expect(page.locator(place)).to_have_text([markup])
    expect(page.locator("#tree")).to_contain_text(markup)

    submit(page, "Filter", "price < '<img src=x>'")
    expect(page.get_by_role("alert")).to_contain_text("<img src=x>")
    expect(page.get_by_label("Filter")).to_have_attribute("aria-invalid", "true")
    expect(page.locator("#results")).to_be_hidden()
    assert (page.locator("body img, body script").count(), page.title()) == (0, "burn-static")


def test_the_page_asks_for_the_token(page, server):
    page.goto(server.url)
    submit(page, TOKEN_LABEL, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("missing or wrong")
    submit(page, TOKEN_LABEL, TOKEN)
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
        with page.expect_response(RETRIEVE) as answered:
            question.press("Enter")
        query = {"text": "where next\n", "history": ["rome"], "top_k": 10}
        assert answered.value.request.post_data_json == query
        assert answered.value.json()["hits"] == server.json("/retrieve", query)["hits"]
        with page.expect_request(RETRIEVE) as sent:
            page.reload()
        assert sent.value.post_data_json == query
        inputs = server.json("/v2/models/retriever")["inputs"]
        assert {"text", "history"} <= {tensor["name"] for tensor in inputs}


def test_the_tokens_form_outlasts_a_failed_connection(page, server):
    page.goto(server.url)
    expect(page.get_by_label(TOKEN_LABEL)).to_be_visible()
    with unreachable(page, INFO):
        submit(page, TOKEN_LABEL, TOKEN)
        expect(page.get_by_role("alert")).to_be_visible()
        expect(page.get_by_label(TOKEN_LABEL)).to_be_visible()
        expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    page.get_by_role("button", name="Continue").click()
    expect(page.get_by_label("Filter")).to_be_visible()
    expect(page.get_by_role("alert")).to_be_hidden()


@pytest.mark.parametrize("token", ["пароль", f"{TOKEN}\u200b", " "])
def test_the_tokens_form_outlasts_what_cannot_be_a_token(page, server, token):
    page.goto(server.url)
    submit(page, TOKEN_LABEL, token)
    expect(page.get_by_role("alert")).to_be_visible()
    expect(page.get_by_label(TOKEN_LABEL)).to_be_visible()
    expect(page.get_by_role("alert")).to_contain_text("only ASCII")
    submit(page, TOKEN_LABEL, TOKEN)
    expect(page.get_by_label("Filter")).to_be_visible()


@pytest.mark.parametrize(
    ("url", "label", "key"), [(RETRIEVE, "Filter", "Enter"), (ITEMS, "Find items by title", "x")]
)
def test_a_later_401_asks_for_the_token_and_keeps_the_query(page, server, names, url, label, key):
    page.goto(server.url)
    submit(page, TOKEN_LABEL, TOKEN)
    choose(page, "no5.")
    expect_answer(page, server, {"history": [names[5]]})
    page.get_by_label("Filter").fill("price < 3")
    with routed(page, url, lambda route: route.continue_(headers={"authorization": "Bearer old"})):
        page.get_by_label(label).press(key)
        expect(page.get_by_label(TOKEN_LABEL)).to_be_focused()
        expect(page.get_by_role("alert")).to_contain_text("missing or wrong")
    submit(page, TOKEN_LABEL, TOKEN)
    expect(page.get_by_label(TOKEN_LABEL)).to_be_hidden()
    expect_answer(page, server, {"history": [names[5]], "where": "price < 3"})


def test_a_first_connection_that_fails_can_be_tried_again(page, start):
    with start(token=None) as server:
        with unreachable(page, INFO):
            page.goto(server.url)
            expect(page.get_by_role("alert")).to_be_visible()
        page.get_by_role("button", name="Try again").click()
        expect(page.get_by_label("Filter")).to_be_visible()
        expect(page.get_by_role("button", name="Try again")).to_be_hidden()


def test_old_results_fade_while_a_query_waits(page, shop, names):
    choose(page, "no5.")
    expect_answer(page, shop, {"history": [names[5]]})
    with held(page, RETRIEVE):
        choose(page, "no2.")
        expect_faded(page.locator("#results"))
        expect(page.locator("#results")).to_have_attribute("aria-busy", "true")
        expect(page.get_by_role("status")).to_have_text("Searching…")
    expect_answer(page, shop, {"history": [names[5], names[2]]})


def test_results_fade_while_the_form_differs_from_their_query(page, shop, names):
    with held(page, RETRIEVE):
        choose(page, "no5.")
        page.get_by_label("Filter").fill("price < 3")
    expect(page.locator("#hits tr")).to_have_count(10)
    expect_faded(page.locator("#results"))
    expect(page.get_by_role("status")).to_contain_text("Press Retrieve")
    page.get_by_label("Filter").clear()
    expect_answer(page, shop, {"history": [names[5]]})


def test_old_matches_fade_while_a_search_waits_and_go_if_it_fails(page, shop):
    expect(page.locator("#matches li")).to_have_count(20)
    with held(page, ITEMS):
        page.get_by_label("Find items by title").fill("no5.")
        expect_faded(page.locator("#matches"))
    expect(page.locator("#matches li")).to_have_count(1)
    expect(page.locator("#matches")).to_have_css("opacity", "1")
    with unreachable(page, ITEMS):
        page.get_by_label("Find items by title").fill("no6.")
        expect(page.locator("#match-note")).to_contain_text("cannot be reached")
    expect(page.locator("#matches li")).to_have_count(0)


def test_errors_are_on_a_phones_screen(page, shop):
    page.set_viewport_size(PHONE)
    for _ in range(6):
        page.locator("#matches button").nth(1).click()
    page.get_by_role("button", name="Retrieve").scroll_into_view_if_needed()
    submit(page, "Filter", "x" * 100 + " < 3")
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    expect(page.get_by_label("Filter")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    with unreachable(page, RETRIEVE):
        page.locator("#matches button").first.click()
        expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
        expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)


# At 820 px the form and the results only just stand side by side.
@pytest.mark.parametrize("width", [375, 820])
def test_titles_have_room_on_a_narrow_screen(page, shop, width):
    page.set_viewport_size(PHONE | {"width": width})
    choose(page, "no5.")
    assert page.locator("#hits .title").first.bounding_box()["width"] > 270
    assert page.evaluate("document.documentElement.scrollWidth") == width
    for column in [".score", ".path", ".proven"]:
        expect(page.locator(f"#hits {column}").first).to_be_visible()


def test_a_double_click_removes_one_item(page, shop):
    for words in ["no1.", "no2.", "no3."]:
        choose(page, words)
    page.locator("#history button").first.dblclick()
    expect(page.locator("#history li")).to_contain_text(["no2.", "no3."])


def test_a_double_click_adds_one_item_and_two_clicks_add_two(page, shop):
    page.locator("#matches button").nth(1).dblclick()
    expect(page.locator("#history li")).to_have_count(1)
    page.locator("#matches button").nth(1).click()
    expect(page.locator("#history li")).to_have_count(2)


def test_a_double_click_spares_the_control_that_moves_under_the_pointer(page, shop):
    choose(page, "no1.")
    choose(page, "no2.")
    page.locator("#history button").last.click()
    box = page.get_by_label("Exact").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    expect(page.get_by_label("Exact")).not_to_be_checked()


def test_a_held_key_removes_one_item_and_the_focus_stays_in_the_history(page, shop):
    for words in ["no1.", "no2.", "no3."]:
        choose(page, words)
    page.locator("#history button").first.focus()
    for _ in range(3):
        page.keyboard.down("Enter")
    page.keyboard.up("Enter")
    expect(page.locator("#history li")).to_contain_text(["no2.", "no3."])
    expect(page.locator("#history button").first).to_be_focused()


def test_items_with_one_title_show_their_names_and_attributes(page, store, names):
    page.get_by_label("Find items by title").fill("no3.")
    expect(page.locator("#matches li")).to_have_count(2)
    for button in page.locator("#matches button").all():
        button.click()
    submit(page, "Filter", "title = 'Mug no3.'")
    for place in ["#matches li", "#history li", "#hits tr"]:
        expect(page.locator(place)).to_have_count(2)
        for n in [6, 7]:
            twin = page.locator(place).filter(has_text=re.compile(f"{names[n]} .*price {n}"))
            expect(twin).to_contain_text("Mug no3.")


def test_a_reload_keeps_the_query_and_the_address_never_has_the_token(page, server, names):
    urls = []
    page.on("request", lambda sent: urls.append(sent.url))
    page.goto(server.url)
    submit(page, TOKEN_LABEL, TOKEN)
    for words in ["no5.", "no2.", "no5."]:
        choose(page, words)
    page.get_by_label("Exact").check()
    page.get_by_label("Results", exact=True).fill("4")
    where = "price > 2 and title != 'é&#=+%'"
    submit(page, "Filter", where)
    history = [names[5], names[2], names[5]]
    query = {"history": history, "where": where, "top_k": 4, "search": "exact"}
    expect_answer(page, server, query)

    page.reload()
    submit(page, TOKEN_LABEL, TOKEN)
    expect(page.get_by_label("Filter")).to_have_value(where)
    expect(page.get_by_label("Exact")).to_be_checked()
    expect(page.locator("#history li")).to_contain_text(["cup no5.", "cup no2.", "cup no5."])
    expect_answer(page, server, query)
    assert page.url.startswith(f"{server.url}/#")
    assert not any(TOKEN in url for url in [page.url, *urls])
    assert not any("price" in url for url in urls)


def test_an_address_pasted_into_the_open_page_replaces_the_query(page, shop, names):
    choose(page, "no5.")
    submit(page, "Filter", "price < 3")
    page.goto(f"{shop.url}/#history={names[2]}")
    expect_answer(page, shop, {"history": [names[2]]})
    page.go_back()
    expect_answer(page, shop, {"history": [names[5]], "where": "price < 3"})


@pytest.mark.parametrize(
    "damage",
    [
        "%E0%A4%A&%&=&&{[",
        "top-k=ten&cap-count=-1&quota-count=1e99&exact=maybe&history=",
        "text=no+use&visit=true&token=secret&__proto__=1",
    ],
)
def test_a_damaged_address_keeps_what_can_be_read(page, start, names, damage):
    with start(token=None) as server:
        page.goto(f"{server.url}/#{damage}&history={names[5]}")
        expect_answer(page, server, {"history": [names[5]]})
        choose(page, "no2.")
        submit(page, "Filter", "price < 3")
        expect_answer(page, server, {"history": [names[5], names[2]], "where": "price < 3"})


def test_html_in_the_address_stays_text(page, shop, markup):
    fields = dict.fromkeys(["history", "where", "cap", "quota"], markup)
    page.goto(f"{shop.url}/#{urlencode(fields)}")
    expect(page.locator("#history li")).to_have_text([markup])
    for label in ["Filter", "for each", "where"]:
        expect(page.get_by_label(label, exact=True)).to_have_value(markup)
    expect(page.get_by_role("alert")).to_be_visible()
    assert (page.locator("body img, body script").count(), page.title()) == (0, "burn-static")


def test_the_keyboard_reaches_each_result_and_lights_its_path(page, shop, names):
    choose(page, "no5.")
    hits = expect_answer(page, shop, {"history": [names[5]]})
    page.get_by_role("button", name="Retrieve").focus()
    for key, rank in [("Tab", 0), ("Tab", 1), ("ArrowDown", 2), ("ArrowUp", 1)]:
        page.keyboard.press(key)
        expect(page.locator("#hits tr").nth(rank)).to_be_focused()
        expect(page.locator("#tree .lit .token")).to_have_text(list(map(str, hits[rank]["codes"])))


def test_exact_and_proven_are_explained_without_hovering(page, shop):
    page.set_viewport_size(PHONE)
    expect(page.get_by_text("An exact search goes on until")).to_be_visible()
    choose(page, "no5.")
    expect(page.get_by_text("A proven result certainly")).to_be_visible()
    expect(page.locator("body [title]")).to_have_count(0)


def test_the_rules_each_change_the_list_and_outlast_a_reload(page, store, names):
    query = {"history": [names[5]], "top_k": 3, "search": "exact"}
    page.get_by_label("Exact").check()
    page.get_by_label("Results", exact=True).fill("3")
    choose(page, "no2. blue")
    lists = [expect_answer(page, store, query)]

    def expect_change(**rule):
        query.update(rule)
        lists.append(expect_answer(page, store, query))
        assert lists[-1] != lists[-2]

    page.get_by_label("At most").fill("1")
    page.get_by_label("for each").select_option("category")
    expect_change(caps={"category": 1})

    quota = "price between 0 and 2"
    page.get_by_label("At least").fill("3")
    submit(page, "where", quota)
    expect_change(quotas=[{"where": quota, "at_least": 3}])

    submit(page, "Filter", "title contains 'no0'")
    expect_change(where="title contains 'no0'")

    page.get_by_label("Leave these out").check()
    with page.expect_request(RETRIEVE) as sent:
        page.reload()
    assert sent.value.post_data_json == query | {"exclude_seen": True}
    expect_answer(page, store, sent.value.post_data_json)


def test_the_historys_items_can_be_left_out(page, shop, names):
    choose(page, "no5.")
    submit(page, "Results", str(len(names)))
    expect(page.locator("#hits")).to_contain_text("no5.")
    expect(page.locator("#hits tr")).to_have_count(len(names))
    page.get_by_label("Leave these out").check()
    expect_answer(page, shop, {"history": [names[5]], "top_k": len(names), "exclude_seen": True})
    expect(page.locator("#hits")).not_to_contain_text("no5.")


@pytest.mark.parametrize(
    ("rule", "field", "label"),
    [
        ({"cap": "colour"}, "caps", "for each"),
        ({"quota": "colour = 'red'"}, "quotas", "where"),
        ({"quota": "price < 3", "quota-count": 11}, "quotas", "At least"),
    ],
)
def test_a_refused_rule_is_marked_beside_its_error(page, shop, names, rule, field, label):
    page.set_viewport_size(PHONE)
    page.goto("about:blank")
    # The matches come after the error, and push it down.
    with held(page, ITEMS), page.expect_response(RETRIEVE) as answered:
        page.goto(f"{shop.url}/#{urlencode({'history': names[5], **rule})}")
        expect(page.get_by_role("alert")).to_be_visible()
    expect(page.locator("#matches li")).to_have_count(20)
    assert answered.value.json()["field"] == field
    expect(page.get_by_role("alert")).to_have_text(answered.value.json()["error"])
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    expect(page.get_by_label(label, exact=True)).to_be_in_viewport()
    expect(page.get_by_label(label, exact=True)).to_have_attribute("aria-invalid", "true")
    expect(page.get_by_label("Filter")).not_to_have_attribute("aria-invalid", "true")


def test_the_page_follows_a_swap_of_the_index(page, shop, indexes, index_file, names):
    choose(page, "no3.")
    expect(page.get_by_role("status")).to_contain_text(shop.version())
    indexes[0].move_to(index_file)
    wait_for(lambda: shop.version() == indexes[0].version)
    page.get_by_role("button", name="Retrieve").click()
    expect(page.get_by_role("status")).to_contain_text(indexes[0].version)
    expect(page.locator("#summary")).to_contain_text(f"{len(indexes[0].names):,} items")


def test_the_page_follows_a_swap_of_the_model(page, model, index_file, names, tmp_path):
    link = tmp_path / "current"
    link.symlink_to(shutil.copytree(model.with_name("model-v4"), tmp_path / "dated"))
    with serve("serve", "--model", link, "--index", index_file, token=None) as server:
        page.goto(server.url)
        choose(page, "no5.")
        page.get_by_label("Next visit").check()
        expect_answer(page, server, {"history": [names[5]], "next": "visit"})
        first = server.json("/info")["model_version"]
        expect(page.get_by_role("status")).to_contain_text(f"model {first}")

        (tmp_path / "next").symlink_to(shutil.copytree(model, tmp_path / "undated"))
        (tmp_path / "next").replace(link)
        wait_for(lambda: server.json("/info")["model_version"] != first)
        page.get_by_role("button", name="Retrieve").click()
        second = server.json("/info")["model_version"]
        expect(page.get_by_role("status")).to_contain_text(f"model {second}")
        expect(page.get_by_label("Next visit")).to_be_hidden()
        expect_answer(page, server, {"history": [names[5]]})
