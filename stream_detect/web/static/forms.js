// The forms with which a person signs in, acts on an episode and mutes a series.

const field = (label, control) => html("label.field", label, control);
const tokenInput = () => html("input", { type: "password", name: "token", autocomplete: "current-password" });

function signIn(error) {
  const [token, keep] = [tokenInput(), html("input", { type: "checkbox", checked: true })];
  token.required = true;
  const onsubmit = (event) => {
    event.preventDefault();
    memory.set("token", token.value.trim(), keep.checked);
    show();
  };
  const form = html(
    "form",
    { onsubmit },
    memory.get("token") && notice("bad", sentence(error.message)),
    field("Token", token),
    html("label.check", keep, "Remember it on this device"),
    html("div.buttons", html("button.primary", "Sign in")),
  );
  return html("div.narrow", card("Sign in", null, muted("Ask whoever runs this monitor for its token."), form));
}

/** A button is a pair of its value and label. `send(value, {by, note})` makes the change; the page is then redrawn. */
function changeForm(fields, buttons, send) {
  const by = html("input", {
    name: "by",
    required: true,
    maxlength: 200,
    pattern: ".*\\S.*",
    autocomplete: "name",
    value: memory.get("name"),
  });
  const note = html("input", { name: "note", maxlength: 2000, autocomplete: "off" });
  const [token, outcome] = [tokenInput(), html("div")];
  const tokenField = field("Token", token);
  tokenField.hidden = Boolean(memory.get("token"));
  const controls = buttons.map(([value, label], at) => html(at ? "button" : "button.primary", { value }, label));
  const onsubmit = async (event) => {
    event.preventDefault();
    memory.set("name", by.value);
    if (token.value) memory.set("token", token.value.trim());
    controls.forEach((button) => (button.disabled = true));
    try {
      await send(event.submitter.value, { by: by.value, note: note.value });
      await show({ quietly: true });
    } catch (error) {
      tokenField.hidden &&= error.status !== 401;
      const words = error.status === 401 && !memory.get("token") ? "changes need the token" : error.message;
      put(outcome, notice("bad", `${error.status ? "Nothing was saved" : "It may not have been saved"}: ${words}.`));
    }
    controls.forEach((button) => (button.disabled = false));
  };
  const inputs = html("div.fields", fields, field("Your name", by), field("Note", note), tokenField);
  return html("form", { onsubmit }, inputs, html("div.buttons", controls), outcome);
}

function actionForm(episode) {
  const buttons = [
    episode.status === "open" && ["acknowledged", "Acknowledge"],
    episode.verdict !== "outbreak" && ["outbreak", "Close as outbreak"],
    episode.verdict !== "false_alarm" && ["false_alarm", "Close as false alarm"],
  ];
  const form = changeForm([], buttons.filter(Boolean), (kind, who) => source.act(episode.id, { kind, ...who }));
  if (episode.status !== "open") {
    // Enter would press the first button, and so give a verdict that nobody chose.
    form.addEventListener(
      "keydown",
      (event) => event.key === "Enter" && event.target.matches("input") && event.preventDefault(),
    );
    form.querySelector(".primary").classList.remove("primary");
  }
  return form;
}

function muteForm({ condition, region, strata }, standing) {
  if (standing) {
    return changeForm([], [["lift", "Lift the mute"]], (_, who) =>
      source.mute({ condition, region, strata, until: null, ...who }),
    );
  }
  const until = html("input", { type: "date", name: "until", required: true });
  const send = (_, who) => source.mute({ condition, region, strata, until: until.value, ...who });
  return changeForm(field("Until", until), [["mute", "Mute"]], send);
}

/** Who did what, and when. */
function deed(words, { by, at, note }) {
  return html(
    "li",
    html("strong", words),
    " by ",
    html("bdi", by),
    html("time", { datetime: at }, moment(at)),
    note ? html("q", note) : null,
  );
}
