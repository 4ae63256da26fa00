// With these forms a person signs in, responds to an episode and mutes a series.

import { savedValue, saveValue } from "data/saved_values.js";
import { dataSource } from "data/source.js";
import { asSentence, formatTime } from "text/format.js";
import { html, setChildren } from "ui/dom.js";
import { showWarning } from "ui/warning.js";
import { card, greyText, notice } from "ui/widgets.js";

const field = (label, control) => html("label.field", label, control);
const tokenInput = () => html("input", { type: "password", name: "token", autocomplete: "current-password" });

/** Ask for the token after the server has refused a request with `error`, and then call `onSignIn()`. */
export function signInForm(error, onSignIn) {
  const token = tokenInput();
  token.required = true;
  const remember = html("input", { type: "checkbox", checked: true });
  const onsubmit = (event) => {
    event.preventDefault();
    saveValue("token", token.value.trim(), remember.checked);
    onSignIn();
  };
  const form = html(
    "form",
    { onsubmit },
    savedValue("token") && notice("bad", asSentence(error.message)),
    field("Token", token),
    html("label.check", remember, "Remember it on this device"),
    html("div.buttons", html("button.primary", "Sign in")),
  );
  return html("div.narrow", card("Sign in", null, greyText("Ask whoever runs this monitor for its token."), form));
}

/** Let a person acknowledge an episode, or give or take back a verdict. `onSaved()` is called once that is stored. */
export function responseForm(episode, onSaved) {
  const buttons = [
    episode.status === "open" && ["acknowledged", "Acknowledge"],
    episode.verdict !== "outbreak" && ["outbreak", "Mark as outbreak"],
    episode.verdict !== "false_alarm" && ["false_alarm", "Mark as false alarm"],
    episode.verdict && ["reopened", "Take the verdict back"],
  ];
  const save = (signature, kind) => dataSource.recordAction(episode.id, { kind, ...signature });
  const form = changeForm({ buttons: buttons.filter(Boolean), save, onSaved });
  if (episode.status !== "open") {
    // Enter would press the first button, and so give a verdict that nobody chose.
    form.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && event.target.matches("input")) event.preventDefault();
    });
    form.querySelector(".primary").classList.remove("primary");
  }
  return form;
}

/** Let a person mute a series, or lift its mute if it has one. */
export function muteForm(series, isMuted, onSaved) {
  const until = html("input", { type: "date", name: "until", required: true });
  const save = (signature) => dataSource.recordMute({ ...series, until: isMuted ? null : until.value, ...signature });
  if (isMuted) return changeForm({ buttons: [["lift", "Lift the mute"]], save, onSaved });
  return changeForm({ extraField: field("Until", until), buttons: [["mute", "Mute"]], save, onSaved });
}

/** Show who made a change and when, with their note, as an item of a list. */
export function changeEntry(description, { by, at, note }) {
  const time = html("time", { datetime: at }, formatTime(at));
  return html("li", html("strong", description), " by ", html("bdi", by), time, note ? html("q", note) : null);
}

/**
 * Build a form that asks for a name and a note, and for the token if none is saved.
 *
 * Each button is a pair of a value and its label. Pressing one calls `save({by, note}, value)`, and then `onSaved()`.
 */
function changeForm({ extraField, buttons, save, onSaved }) {
  const by = html("input", {
    name: "by",
    required: true,
    maxlength: 200,
    pattern: ".*\\S.*",
    autocomplete: "name",
    value: savedValue("name"),
  });
  const note = html("input", { name: "note", maxlength: 2000, autocomplete: "off" });
  const token = tokenInput();
  const tokenField = field("Token", token);
  tokenField.hidden = Boolean(savedValue("token"));
  const errorBox = html("div");
  const controls = buttons.map(([value, label], index) => html(index ? "button" : "button.primary", { value }, label));
  const onsubmit = async (event) => {
    event.preventDefault();
    saveValue("name", by.value);
    if (token.value) saveValue("token", token.value.trim());
    controls.forEach((button) => (button.disabled = true));
    try {
      const saved = await save({ by: by.value, note: note.value }, event.submitter.value);
      showWarning(saved.warning);
      await onSaved();
    } catch (error) {
      if (error.status === 401) tokenField.hidden = false;
      const cause = error.status === 401 && !savedValue("token") ? "changes need the token" : error.message;
      // If the server did not answer, it may still have received the request.
      const outcome = error.status ? "Nothing was saved" : "It may not have been saved";
      setChildren(errorBox, notice("bad", `${outcome}: ${cause}.`));
    }
    controls.forEach((button) => (button.disabled = false));
  };
  const inputs = html("div.fields", extraField, field("Your name", by), field("Note", note), tokenField);
  return html("form", { onsubmit }, inputs, html("div.buttons", controls), errorBox);
}
