// Conveniences only. The pages work without them.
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
  // A browser would remember a text field's value, and show it again after Back.
  const hide = () => input.type === "text" && toggle();
  input.form.addEventListener("submit", hide);
  addEventListener("pagehide", hide);
}

// Each click would be another try at the password. Not `disabled`, which drops the button's value.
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
    timer = setTimeout(recover, 30000); // The person may have stopped the page from loading.
  });
  // For a guardian the default button, the password's, is hidden.
  form.addEventListener("keydown", (event) => {
    const [usual, other] = form.querySelectorAll("[type=submit]");
    if (event.key === "Enter" && event.target.matches("input") && other && !usual.offsetParent) {
      event.preventDefault();
      form.requestSubmit(other);
    }
  });
  addEventListener("pageshow", recover);
}
