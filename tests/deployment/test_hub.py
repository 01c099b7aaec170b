"""A real JupyterHub, in headless Chromium. STOCHPE_SCREENSHOTS names a folder for pictures."""

import os
import re
import shutil
import socket
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest

import stochpe
from stochpe.examples import example_text

from helpers import COLOURS, listening_addresses, running, served, wait_until

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(600)]
ROOT = Path(__file__).parents[2]
PASSWORD = "only-for-this-test"
#: Run after the shipped file. It swaps the accounts and the ports, and leaves the rest as shipped.
OVERRIDES = """
assert c.JupyterHub.authenticator_class == "pam"
c.JupyterHub.authenticator_class = "dummy"
c.Authenticator.pop("allowed_groups")
c.Authenticator.allowed_users = {{"member"}}
c.DummyAuthenticator.password = "{password}"
c.JupyterHub.spawner_class = "simple"
c.SimpleLocalProcessSpawner.home_dir_template = "{home}"
c.Spawner.args.append("--allow-root")
c.Spawner.http_timeout = 90
c.JupyterHub.bind_url = c.JupyterHub.bind_url.replace("8000", "{ports[0]}")
c.JupyterHub.hub_bind_url = c.JupyterHub.hub_bind_url.replace("8081", "{ports[1]}")
c.ConfigurableHTTPProxy.api_url = c.ConfigurableHTTPProxy.api_url.replace("8001", "{ports[2]}")
"""


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [one.getsockname()[1] for one in sockets]
    for one in sockets:
        one.close()
    return ports


def answers(url):
    with (
        suppress(OSError),
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=2),
    ):
        return True
    return False


@pytest.fixture
def hub(tmp_path):
    if not (shutil.which("chromium") and shutil.which("configurable-http-proxy")):
        pytest.skip("this test needs chromium, and npm's configurable-http-proxy")
    (home := tmp_path / "home").mkdir()
    shutil.copy(ROOT / "notebooks" / "dashboard.ipynb", home)
    ports = free_ports(3)
    shipped = (ROOT / "deploy" / "jupyterhub_config.py").read_text()
    (tmp_path / "config.py").write_text(
        shipped + OVERRIDES.format(password=PASSWORD, home=home, ports=ports)
    )
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "STOCHPE_SCHEDULER": str(home / "cluster.json"),
    }
    url = f"http://127.0.0.1:{ports[0]}"
    with (
        served(
            home,
            example_text("cluster.toml").replace("minimum_workers = 0", "minimum_workers = 2"),
        ),
        running(
            ["jupyterhub", "-f", "config.py"], tmp_path / "hub.log", cwd=tmp_path, env=environment
        ) as process,
    ):
        wait_until(lambda: answers(f"{url}/hub/login"))
        yield url, home, process


def test_a_member_submits_browses_and_fits_and_a_visitor_sees_only_the_login(
    hub, browser, tmp_path
):
    from playwright.sync_api import expect

    url, home, process = hub
    (home / "week.toml").write_text(
        example_text("simulation.toml").replace("days = 7", "days = 30")
    )
    pictures = Path(os.environ.get("STOCHPE_SCREENSHOTS", tmp_path))
    page = browser.new_page(viewport={"width": 1500, "height": 1150})
    page.set_default_timeout(150_000)

    def press(name):
        page.get_by_role("button", name=name, exact=True).click()

    try:
        page.goto(f"{url}/hub/spawn?next=/user/member/lab/tree/dashboard.ipynb")
        page.get_by_label("Username").fill("member")
        page.get_by_label("Password").fill(PASSWORD)
        page.get_by_role("button", name="Sign in").click()
        expect(page.get_by_text(re.compile(r"Python 3.*\| Idle"))).to_be_visible()
        page.get_by_text("stochpe.dashboard()").click()
        page.keyboard.press("Control+Enter")
        page.keyboard.press("Control+b")
        press("No")  # to Jupyter's news

        press("Connect")
        expect(page.get_by_text("No jobs yet.")).to_be_visible()
        page.get_by_label("Inputs").fill("absent.toml")
        press("Submit")
        expect(page.get_by_text(re.compile("There is no file or folder"))).to_be_visible()
        page.get_by_label("Inputs").fill("week.toml")
        page.get_by_label("lmax").fill("7")
        page.get_by_label("Full resolution").check()
        press("Submit")
        expect(
            page.get_by_role("cell", name=re.compile(r"Reducing segments [1-9]\d* of"))
        ).to_be_visible()
        page.locator(".stochpe").screenshot(path=pictures / "dashboard.png")
        expect(page.get_by_role("cell", name="finished")).to_be_visible()
        assert list(stochpe.open_store(home / "run.zarr")) == ["H1L1", "H1V1", "L1V1"]
        assert stochpe.info(home / "run.zarr")["format_version"] == 2

        frame = page.get_by_title("Dask dashboard")
        link = frame.get_attribute("src")
        assert link.startswith("/user/member/proxy/")
        wait_until(lambda: frame.content_frame.locator("canvas").evaluate_all(COLOURS) > 20)
        assert listening_addresses(process.pid) == {"127.0.0.1"}
        # Its plots would go on being redrawn, in software, through all that follows.
        frame.evaluate("frame => frame.remove()")

        page.get_by_role("tab", name="Stores").click()
        press("Find stores")
        press("Show")
        expect(page.get_by_role("cell", name="30 days").first).to_be_visible()
        page.get_by_label("Spectral index").fill("3")
        press("Radiometer map")
        expect(page.get_by_role("cell", name="alpha-3")).to_be_visible()
        expect(page.locator("img.widget-image:visible")).to_have_count(2)
        page.get_by_role("cell", name="alpha-3").scroll_into_view_if_needed()
        page.screenshot(path=pictures / "stores.png")
        page.get_by_role("tab", name="Fit", exact=True).click()
        page.get_by_label("Engine").select_option("quadrature")
        press("Run fit")
        expect(page.get_by_role("cell", name="ε at 25 Hz")).to_be_visible()
        corner = page.locator("img.widget-image:visible")
        wait_until(lambda: corner.evaluate("image => image.naturalWidth") > 500)
        corner.scroll_into_view_if_needed()
    finally:
        page.screenshot(path=pictures / "last.png")

    visitor = browser.new_context().new_page()
    visitor.goto(url + link)
    expect(visitor.get_by_label("Password")).to_be_visible()
    assert "/hub/login" in visitor.url
    assert visitor.locator("canvas").count() == 0
