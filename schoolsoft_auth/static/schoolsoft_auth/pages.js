// Adds "Show password" and prevents double submits. The pages also work without this script.
// It can run several times in one document, because htmx and Turbo replace only the body.
(() => {
  "use strict";

  for (const button of document.querySelectorAll("button.reveal")) button.hidden = false;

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

  document.addEventListener("click", (event) => {
    const button = event.target.closest?.("button.reveal");
    if (button && inputOf(button)) togglePassword(button);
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
