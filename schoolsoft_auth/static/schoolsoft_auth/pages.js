// Adds "Show password" and prevents double submits. The pages also work without this script.
"use strict";

function swapLabel(button) {
  [button.textContent, button.dataset.other] = [button.dataset.other, button.textContent];
}

for (const button of document.querySelectorAll("button.reveal")) {
  const input = document.getElementById(button.getAttribute("aria-controls"));
  const toggle = () => {
    input.type = input.type === "password" ? "text" : "password";
    swapLabel(button);
  };
  button.hidden = false;
  button.addEventListener("click", toggle);
  // Hide the password before leaving, or the browser would show it again after Back.
  const hide = () => input.type === "text" && toggle();
  input.form.addEventListener("submit", hide);
  addEventListener("pagehide", hide);
}

// Ignore repeated submits, since each would count as a password attempt. The button is not given
// the `disabled` attribute, because a disabled button's value is left out of the form data.
for (const form of document.querySelectorAll("form[data-busy]")) {
  let pressed, timer;
  const recover = () => {
    if (!pressed) return;
    clearTimeout(timer);
    swapLabel(pressed);
    pressed.removeAttribute("aria-disabled");
    pressed = null;
  };
  form.addEventListener("submit", (event) => {
    if (pressed) return event.preventDefault();
    pressed = event.submitter || form.querySelector("[type=submit]");
    pressed.dataset.other = form.dataset.busy;
    swapLabel(pressed);
    pressed.setAttribute("aria-disabled", "true");
    timer = setTimeout(recover, 30000); // Re-enable it in case the user cancelled the request.
  });
  // Enter normally presses the first submit button. If that one is hidden, press the second.
  form.addEventListener("keydown", (event) => {
    const [usual, other] = form.querySelectorAll("[type=submit]");
    if (event.key === "Enter" && event.target.matches("input") && other && !usual.offsetParent) {
      event.preventDefault();
      form.requestSubmit(other);
    }
  });
  addEventListener("pageshow", recover);
}
