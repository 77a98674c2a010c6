"""The page at the sandbox's root, where a developer turns an outage on and off."""

from .http_server import Call, Reply, redirect

# The name of each mode, and the label of its button.
MODES = {
    "normal": "Normal: answer with sample data",
    "outage": "Outage: answer every call with 503",
    "empty": "Empty: answer data routes with a 200 and no body",
}
PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<title>SchoolSoft sandbox</title>
<style>
  body {{ max-width: 28rem; margin: 3rem auto; padding: 0 1rem; font: 1rem/1.5 system-ui; }}
  button {{ width: 100%; margin: .25rem 0; padding: .5rem .75rem; font: inherit; text-align: left }}
  [aria-pressed=true] {{ font-weight: bold; }}
</style>
<h1>SchoolSoft sandbox</h1>
<p role="status">The mode is <b>{mode}</b>.</p>
<form method="post">{buttons}</form>
<p>Choose a mode, and reload your site's page. Everyone stays signed in.</p>
</html>
"""


class Controls:
    """Holds the sandbox's `mode`, and serves the page that changes it."""

    mode = "normal"

    def respond(self, call: Call) -> Reply:
        """Return the control page or, for a POST, set the sandbox's mode and redirect.

        Return a 400 response if the posted mode is unknown.
        """
        if call.method == "POST":
            if call.form.get("mode") not in MODES:
                return Reply(f"The mode must be one of {', '.join(MODES)}.\n", 400)
            self.mode = call.form["mode"]
            return redirect("/")
        buttons = "".join(
            f'<button name="mode" value="{mode}" aria-pressed="{str(mode == self.mode).lower()}">'
            f"{label}</button>"
            for mode, label in MODES.items()
        )
        return Reply(PAGE.format(mode=self.mode, buttons=buttons))
