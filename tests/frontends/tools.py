def click(browser, selector, then_sees):
    """Click, and wait until the new page is ready for the next click."""
    browser.one(selector).click()
    browser.sees(then_sees)
    wait_until_idle(browser)


def wait_until_idle(browser):
    busy = ".htmx-request, .htmx-swapping, .htmx-settling, .htmx-added, html[aria-busy]"
    script = f"return document.readyState == 'complete' && !document.querySelector('{busy}')"
    browser.until(lambda: browser.execute_script(script))
