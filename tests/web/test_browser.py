"""The live page in Chromium, against a real server. Run with `make browser-test`."""

import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from support.peers import TINY
from support.processes import free_address, set_flags, wait_until
from support.web import metrics, url_of

pytestmark = pytest.mark.browser

MARKUP = """<img src=x onerror="document.title=1"></title></svg>&lt;{{7}}'"""
FLEET = "--set=fleet.per_cluster=4"


@pytest.fixture
def browser():
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    if not all(programs):
        pytest.fail("install Debian's chromium and chromium-driver", pytrace=False)
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--no-proxy-server"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        driver.set_window_size(1100, 900)
        yield driver


def texts(browser, selector):
    """In one call, since the page may change between two."""
    script = "return [...document.querySelectorAll(arguments[0])].map((n) => n.textContent.trim())"
    return browser.execute_script(script, selector)


def see(browser, selector, wanted):
    wait_until(lambda: texts(browser, selector) == wanted, f"{wanted} in {selector}", 60)


def opened_by(browser, selector):
    """The plant that shows after a real click. A mark glides, so a click may miss it."""
    mark = browser.find_element(By.CSS_SELECTOR, selector)
    webdriver.ActionChains(browser, duration=0).click(mark).pause(1).perform()
    return texts(browser, "#plant h2 bdi")


def is_lost(browser):
    return browser.find_element(By.ID, "lost").is_displayed()


def test_an_attacker_joins_and_is_suspected_and_its_name_stays_text(browser, processes):
    address = free_address()
    command = "server", "--standing", FLEET, "--listen", address, "--web", free_address()
    server = processes.start(*command)
    browser.get(url := url_of(server))
    browser.execute_script("window.neverReloaded = true")
    joining = "client", FLEET, "--server", address
    processes.start(*joining, "--count=12")
    see(browser, "#islands text", ["cluster 0", "cluster 1", "cluster 2"])
    assert len(texts(browser, "#marks a")) == 12
    assert texts(browser, "#learning h2") == ["Regret over time"]
    assert texts(browser, ".suspect, .tag.alarm") == []

    processes.start(*joining, "--cluster=0", "--attack=cluster-hop", "--name", MARKUP)
    see(browser, "#plants tr:has(.tag.alarm) a", [MARKUP])
    see(browser, "#marks a:has(.suspect) title", [MARKUP])
    assert metrics(url)["fleetlqr_suspects"] == 1
    assert texts(browser, "#method b") == ["rcsi-plus", "its own filter", "learn"]
    assert sum(int(label.split()[0]) for label in texts(browser, ".milestones .c2")) == 13
    boxes = (
        "return [...document.querySelectorAll('.marked svg')].map((n) => n.getBoundingClientRect())"
    )
    chart, overlay = browser.execute_script(boxes)
    assert chart == overlay
    browser.find_element(By.CSS_SELECTOR, "#plants a").click()
    see(browser, "#plant h2 bdi", [MARKUP])
    assert "suspected" in texts(browser, "#plant .events")[0]
    assert "K =" in texts(browser, "#plant pre")[0]
    assert texts(browser, "img, body script") == []
    assert browser.title == "server · fleetlqr"

    # Typing and updates must not disturb each other.
    browser.find_element(By.ID, "find").send_keys("plant-01")
    see(browser, "#plants a", ["plant-010", "plant-011"])
    browser.execute_script("document.querySelector('#plant h2 a').click()")
    see(browser, "#plant", [])
    browser.switch_to.active_element.send_keys("1")
    see(browser, "#plants a", ["plant-011"])
    wait_until(lambda: opened_by(browser, "#marks .suspect") == [MARKUP], "the suspect's panel", 60)

    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    assert browser.get_log("browser") == []

    assert not is_lost(browser)
    server.kill()
    wait_until(lambda: is_lost(browser), "the notice")
    assert texts(browser, "#plant h2 bdi") == [MARKUP]
    processes.start(*command)
    wait_until(lambda: not is_lost(browser), "the server's return")
    assert browser.execute_script("return window.neverReloaded")


def test_a_run_that_ends_is_not_taken_for_lost(browser, processes):
    run = processes.start("run", *set_flags(TINY), "--set=network.pause=2", "--web=127.0.0.1:0")
    browser.get(url_of(run))
    run.expect()
    assert "The run has finished" in texts(browser, "#state")[0]
    assert len(texts(browser, "#marks a")) == 4
    wait_until(lambda: browser.get_log("browser"), "a request that fails")
    assert not is_lost(browser)
