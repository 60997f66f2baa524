"""Who is let in, and what a page may ask. Every request goes to a server of the test's own."""

import asyncio
import json

import aiohttp
import pytest

from onphase._core.errors import UsageError
from onphase.console._choices import Choices, Form, preview
from onphase.console._folders import Folders
from onphase.console._hub import Hub
from onphase.console._server import Server

FORM = {"rig": "sim", "protocol": "demo"}


@pytest.fixture(scope="module")
def choices():
    return Choices([], [], None)


@pytest.fixture
def visit(choices, tmp_path):
    def run(work):
        async def main():
            hub = Hub(choices, Folders(tmp_path / "runs"))
            async with Server(hub).listening(0) as url, aiohttp.ClientSession() as client:
                origin, token = url.split("/?token=")
                assert origin.startswith("http://127.0.0.1:")
                return await work(client, origin, token), hub

        return asyncio.run(main())

    return run


async def status_of(client, url, **headers):
    async with client.get(url, headers=headers) as response:
        return response.status


async def next_topic(socket, name):
    async for message in socket:
        news = json.loads(message.data)
        if name in news:
            return news[name]
        await socket.send_json({"do": "beat"})
    return None


def test_a_page_needs_the_token_the_host_and_the_origin(visit):
    async def work(client, origin, token):
        for path in ("/?token={}", "/{}/page/main.js", "/{}/page/plotly.js"):
            right = origin + path.format(token)
            assert await status_of(client, right) == 200
            assert await status_of(client, origin + path.format("wröng")) == 403
            assert await status_of(client, right, Host="elsewhere.invalid") == 403
            assert await status_of(client, right, Origin="http://elsewhere.invalid") == 403
        assert await status_of(client, origin) == 403
        return token

    assert visit(work)[0] != visit(work)[0]


def test_so_does_the_socket(visit):
    async def work(client, origin, token):
        other = "elsewhere.invalid"
        for key, options in [
            ("wrong", {"origin": origin}),
            (token, {}),
            (token, {"origin": "null"}),
            (token, {"origin": "http://127.0.0.1:1"}),
            (token, {"origin": f"http://{other}", "headers": {"Host": other}}),
        ]:
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect(f"{origin}/{key}/socket", **options)
        async with client.ws_connect(f"{origin}/{token}/socket", origin=origin) as socket:
            assert (await next_topic(socket, "state"))["in_control"]
            await socket.send_str("x" * 40_000)
            assert await next_topic(socket, "problem") is None
            assert socket.closed

    visit(work)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("not JSON", "does not know"),
        ("[" * 20_000, "does not know"),
        ({"do": "start", "form": FORM | {"protocol": "own.toml"}}, "no such rig or protocol"),
        ({"do": "check", "form": FORM | {"rig": "own.toml"}}, "no such rig or protocol"),
        ({"do": "start", "form": FORM | {"rule": "own.py:Rule"}}, "rule: Extra"),
        ({"do": "start", "form": FORM | {"trains": "own.py"}}, "Trains in a block: "),
        ({"do": "answer", "run": 1, "with": {"id": 1, "agreed": True}}, "is over"),
        ({"do": "note", "run": 1, "with": {"text": "\ud800"}}, "does not know"),
    ],
    ids=range(8),
)
def test_a_bad_message_starts_nothing_and_is_answered(visit, text, why):
    async def work(client, origin, token):
        async with client.ws_connect(f"{origin}/{token}/socket", origin=origin) as socket:
            await socket.send_str(text if isinstance(text, str) else json.dumps(text))
            return await next_topic(socket, "problem")

    problem, hub = visit(work)
    assert why in problem["refusal"]
    assert hub.view is None


def test_only_the_first_page_is_in_control_and_none_inherits_it(choices, tmp_path):
    hub = Hub(choices, Folders(tmp_path))
    first = hub.join()
    second = hub.join()
    hub.obey(second, {"do": "start", "form": FORM})
    assert "not in control" in second.topics["problem"]["refusal"]
    hub.leave(first)
    assert hub.in_control is None
    hub.obey(second, {"do": "control"})
    assert hub.in_control is second


def test_only_reports_in_the_folder_are_read(visit, tmp_path):
    for folder in ("runs/own", "runs/leaky", "outside"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "session.xdf").touch()
    for folder in ("runs/own", "outside"):
        (tmp_path / folder / "report.html").write_text("A report.")
    (tmp_path / "runs/linked").symlink_to(tmp_path / "outside")
    (tmp_path / "runs/leaky/report.html").symlink_to(tmp_path / "outside/report.html")

    async def work(client, origin, token):
        paths = ["report/own", "report/linked", "report/leaky", "report/..%2Foutside"]
        paths.append("page/..%2F_server.py")
        return [await status_of(client, f"{origin}/{token}/{path}") for path in paths]

    assert visit(work)[0] == [200, 404, 404, 404, 404]


def test_a_blinded_preview_needs_a_person_of_the_table(tmp_path):
    table = tmp_path / "arms.csv"
    table.write_text("person,arm,target_phase_deg\nP01,SYNC,135\nP02,UNSYNC,\n")
    blinded = Choices([], [], table)
    with pytest.raises(UsageError, match="needs a person"):
        preview(blinded.request(Form(**FORM)))
    one, other = (preview(blinded.request(Form(**FORM, person=each))) for each in ("P01", "P02"))
    assert {key for key in one if one[key] != other[key]} == {"person", "digest"}
    assert "480 pulses" in " ".join(one["lines"])
