"""Watches the dashboard in Chromium: dashboard.py URL MQTT_PORT DAEMON_PID SCREENSHOT_FOLDER."""

import json
import os
import re
import shutil
import signal
import sys

import paho.mqtt.client as paho
from playwright.sync_api import expect, sync_playwright

url, port, pid, folder = sys.argv[1:]
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]

expect.set_options(timeout=60_000)
client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client.connect("127.0.0.1", int(port))
client.loop_start()

with sync_playwright() as playwright:
    page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET).new_page()
    faults, requests = [], []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))

    def shoot(name):
        page.screenshot(path=f"{folder}/dashboard-{name}.png", full_page=True)

    page.goto(url)
    size = page.locator('[data-pool="slow/completion"] .size')
    expect(size).to_have_text("1 thread")
    expect(page.locator("#verdicts")).to_contain_text("No readings yet")
    shoot("empty")

    was_framed = False
    for turn in range(1200):
        for _ in range(10):
            client.publish("slow/a", "21.5", 1)
        page.wait_for_timeout(50)
        was_framed |= page.locator(".bottleneck").count() == 1
        if turn > 100 and was_framed and size.inner_text() != "1 thread":
            break
    assert was_framed
    expect(size).to_have_text(re.compile(r"\d+ threads"))
    expect(page.locator("#decisions")).to_contain_text("slow/completion goes from 1 to")
    shoot("light")
    # Once the load has gone, no pool is busy enough to be called that.
    expect(page.locator(".bottleneck")).to_have_count(0)

    client.publish(MARKUP, MARKUP, 1)
    client.publish("down", "21.5", 1)
    expect(page.locator("#letters code")).to_have_text(MARKUP)
    expect(page.locator("#letters p").first).to_contain_text(MARKUP)
    expect(page.locator("img, #letters b")).to_have_count(0)
    expect(page.locator("#verdicts")).to_contain_text("A sink is failing")
    page.emulate_media(color_scheme="dark")
    shoot("dark")

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.locator(".node", has_text="failing for")).to_have_count(1)
    # In one step, since the page replaces these as it refreshes.
    assert page.evaluate("""() => [...document.querySelectorAll(".node")]
        .reduce((a, b) => b.getBoundingClientRect().y < a.getBoundingClientRect().y ? b : a)
        .textContent.includes("failing for")""")
    expect(page.locator("#verdicts")).to_contain_text("The oldest has waited")
    shoot("narrow")

    for value in range(20):
        client.publish("slow/a", "1", 1)
        client.publish("kept/" + MARKUP.replace("/", ""), json.dumps({MARKUP: value * value}), 1).wait_for_publish()
    page.get_by_role("link", name="Sensors").click()
    for name, width in [("narrow", 360), ("wide", 1280)]:
        page.set_viewport_size({"width": width, "height": 700})
        page.get_by_label("Search").fill("")
        expect(page.locator(".sensor")).to_have_count(3)
        page.locator(".sensor", has_text="onerror").click()
        expect(page.locator("#plots .legend")).to_have_text(f"{MARKUP} 361")
        expect(page.locator("img, b b, code b, h2 b")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        shoot(f"sensors-{name}")
        page.get_by_label("Search").fill("ONERROR")
        expect(page.locator(".sensor")).to_have_count(1)
    page.get_by_label("Search").fill("")
    page.get_by_label("Only the silent").check()
    expect(page.locator(".sensor")).to_have_text(re.compile("down.*silent for"))
    page.get_by_role("link", name="Dashboard").click()
    expect(page.locator("#verdicts")).to_contain_text("A sink is failing")
    assert not faults, faults
    assert all(request.startswith(url) for request in requests), requests

    os.kill(int(pid), signal.SIGKILL)
    expect(page.locator("#offline")).to_contain_text("does not answer")
    shoot("offline")
