// Adds "Show password", prevents double submits, and keeps the Back button from showing private
// pages after a sign-out. The pages also work without this script.
// It can run several times in one document, because htmx and Turbo replace only the body.
(() => {
  "use strict";

  for (const button of document.querySelectorAll("button.reveal")) button.hidden = false;

  // This covers a site's own sign-out form that lacks the attribute `data-schoolsoft-sign-out`.
  if (document.querySelector("[data-schoolsoft-signed-out]")) removeHtmxHistory();

  // The listeners are on the document, so they are added once and also serve later pages.
  if (window.schoolsoftListening) return;
  window.schoolsoftListening = true;

  function swapLabel(button) {
    [button.textContent, button.dataset.other] = [button.dataset.other, button.textContent];
  }

  function inputOf(button) {
    return document.getElementById(button.getAttribute("aria-controls"));
  }

  function togglePassword(button) {
    inputOf(button).type = inputOf(button).type === "password" ? "text" : "password";
    swapLabel(button);
  }

  // Hide passwords before leaving, or the browser would show them again after Back.
  function hidePasswords() {
    for (const button of document.querySelectorAll("button.reveal")) {
      if (inputOf(button)?.type === "text") togglePassword(button);
    }
  }

  function enableButtons() {
    for (const button of document.querySelectorAll("form[data-busy] [aria-disabled][data-other]")) {
      swapLabel(button);
      button.removeAttribute("aria-disabled");
    }
  }

  // Remove the copies of pages that htmx shows at Back without asking the server. htmx 2 has one
  // key, which its older versions put in localStorage. htmx 4's extension has a key for each page.
  function removeHtmxHistory() {
    for (const storage of [sessionStorage, localStorage]) {
      for (const key of Object.keys(storage)) {
        if (key.startsWith("htmx-history-")) storage.removeItem(key);
      }
    }
  }

  // Empty this page when the browser leaves it, and reload it if the back/forward cache restores
  // it. `no-store` does not prevent that when htmx or Turbo has swapped private content into a
  // public page. The reload also drops the copies of pages that Turbo keeps in memory.
  document.addEventListener("submit", (event) => {
    if (!event.target.matches("[data-schoolsoft-sign-out]")) return;
    addEventListener("pagehide", () => document.body.replaceChildren());
    addEventListener("pageshow", () => location.reload());
    removeHtmxHistory();
  });

  document.addEventListener("click", (event) => {
    const button = event.target.closest?.("button.reveal");
    if (button && inputOf(button)) togglePassword(button);
  });

  // The name below the school's field is no longer right once the field has been edited.
  document.addEventListener("input", (event) => {
    for (const name of document.querySelectorAll("[data-name-of]")) {
      if (name.dataset.nameOf === event.target.id) name.textContent = "";
    }
  });

  // Ignore repeated submits, since each would count as a password attempt. The button is not given
  // the `disabled` attribute, because a disabled button's value is left out of the form data.
  let timer;
  document.addEventListener("submit", (event) => {
    const form = event.target;
    hidePasswords();
    if (!form.matches("[data-busy]")) return;
    if (form.querySelector("[aria-disabled][data-other]")) return event.preventDefault();
    const button = event.submitter || form.querySelector("[type=submit]");
    button.dataset.other = form.dataset.busy;
    swapLabel(button);
    button.setAttribute("aria-disabled", "true");
    clearTimeout(timer);
    timer = setTimeout(enableButtons, 30000); // The user may have cancelled the request.
  });

  // Enter normally presses the first submit button. If that one is hidden, press the second.
  document.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !event.target.matches("form[data-busy] input")) return;
    const [usual, other] = event.target.form.querySelectorAll("[type=submit]");
    if (other && !usual.offsetParent) {
      event.preventDefault();
      event.target.form.requestSubmit(other);
    }
  });

  addEventListener("pagehide", hidePasswords);
  addEventListener("turbo:before-cache", hidePasswords);
  addEventListener("pageshow", enableButtons);
})();
