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
  if (error.fromProxy) {
    const again = html("div.buttons", html("button.primary", { onclick: () => location.reload() }, "Sign in again"));
    return html("div.narrow", card("Sign in", null, greyText(asSentence(error.message)), again));
  }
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
  return html("div.narrow", card("Sign in", null, greyText("Ask whoever runs this monitor for a token."), form));
}

/** Say who is signed in, and let them sign out unless a proxy has signed them in. */
export function signedInAs(onSignOut) {
  const { name, role, signed_in_with } = dataSource.identity ?? {};
  const onclick = () => {
    saveValue("token", null);
    onSignOut();
  };
  return [
    Boolean(name) && html("span", "Signed in as ", html("bdi", name), `, ${role}`),
    Boolean(savedValue("token")) && signed_in_with !== "proxy" && html("button.more", { onclick }, "Sign out"),
  ];
}

/** Let a person act on an episode. This calls `save(action)`, and then `redraw()` if the episode has changed. */
export function responseForm(episode, save, redraw) {
  const buttons = [
    episode.status === "open" && ["acknowledged", "Acknowledge"],
    ["note", "Add note"],
    episode.verdict !== "outbreak" && ["outbreak", "Mark as outbreak"],
    episode.verdict !== "false_alarm" && ["false_alarm", "Mark as false alarm"],
    episode.verdict && ["reopened", episode.resolved ? "Take the verdict back" : "Reopen"],
  ];
  const form = changeForm({
    buttons: buttons.filter(Boolean),
    save: (signature, kind) => save({ kind, ...signature }),
    onSaved: redraw,
  });
  // Enter would press the first button, but a person who is only writing a note has not chosen to acknowledge.
  form.elements.note?.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.isComposing) return;
    event.preventDefault();
    form.querySelector("button[value=note]").click();
  });
  return form;
}

/** Let a person mute a series, or lift its mute if it has one. */
export function muteForm(series, isMuted, onSaved) {
  const until = html("input", { type: "date", name: "until", required: true });
  const save = (signature) => dataSource.recordMute({ ...series, until: isMuted ? null : until.value, ...signature });
  if (isMuted) return changeForm({ buttons: [["lift", "Lift the mute"]], save, onSaved });
  return changeForm({ extraField: field("Until", until), buttons: [["mute", "Mute"]], save, onSaved });
}

/** Show who made a change. A name that was typed proves nothing, so it is marked. */
export const authorOf = ({ by, authenticated }) => [html("bdi", by), !authenticated && " (typed name)"];

/** Show who made a change and when, with their note, as an item of a list. */
export function changeEntry(description, change) {
  const { at, note } = change;
  const time = html("time", { datetime: at }, formatTime(at));
  return html("li", html("strong", description), " by ", authorOf(change), time, note ? html("q", note) : null);
}

/**
 * Build a form that asks for a note, and for a name and a token if the server needs them. A reader's form is empty.
 *
 * Each button is a pair of a value and its label. Pressing one calls `save({by, note}, value)`, and then `onSaved()`.
 * That is called too if the server says that the form was out of date.
 */
function changeForm({ extraField, buttons, save, onSaved }) {
  if (!dataSource.mayRespond()) return html("form", greyText("As a reader, you cannot make changes."));
  const { name, signed_in_with } = dataSource.identity;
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
  tokenField.hidden = Boolean(signed_in_with);
  const errorBox = html("div");
  const controls = buttons.map(([value, label], index) => html(index ? "button" : "button.primary", { value }, label));
  const onsubmit = async (event) => {
    event.preventDefault();
    if (!name) saveValue("name", by.value);
    if (token.value) saveValue("token", token.value.trim());
    token.value = "";
    controls.forEach((button) => (button.disabled = true));
    try {
      const saved = await save({ by: name ?? by.value, note: note.value }, event.submitter.value);
      showWarning(saved.warning);
      await onSaved();
    } catch (error) {
      const needsToken = error.status === 401 && !error.fromProxy;
      if (needsToken) tokenField.hidden = false;
      const cause = needsToken && !savedValue("token") ? "changes need the token" : error.message;
      // If the server did not answer, it may still have received the request.
      const outcome = error.status ? "Nothing was saved" : "It may not have been saved";
      if (error.status === 409) await onSaved();
      else if (errorBox.isConnected) setChildren(errorBox, notice("bad", `${outcome}: ${cause}.`));
      else showWarning(`${outcome}: ${cause}.`); // The view was drawn again while the request was on its way.
    }
    controls.forEach((button) => (button.disabled = false));
  };
  const inputs = html("div.fields", extraField, !name && field("Your name", by), field("Note", note), tokenField);
  return html("form", { onsubmit }, inputs, html("div.buttons", controls), errorBox);
}
