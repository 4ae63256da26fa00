// This card lists how people have responded to an episode, lets a person respond, and watches for colleagues' changes.

import { codes, dataSource } from "data/source.js";
import { asSentence, formatNumber } from "text/format.js";
import { html, setChildren } from "ui/dom.js";
import { changeEntry, responseForm } from "ui/forms.js";
import { whileShown } from "ui/while_shown.js";
import { card, greyText, notice } from "ui/widgets.js";

const ACTION_LABELS = {
  acknowledged: "Acknowledged",
  note: "Note",
  outbreak: "Marked as an outbreak",
  false_alarm: "Marked as a false alarm",
  reopened: "Verdict taken back",
};
const POLL_MS = 5000;
// A colleague's change moves the buttons, so a press that was already under way must not land on another one.
const PAUSE_MS = 1000;

/**
 * This describes the card that was shown last. It outlasts a redraw, so that the next card can carry on from it.
 *
 * `known` is the episode as the person first saw it or last changed it, and `revision` is the one last shown. `refused`
 * says that their last action came after another change, and `saving` that one is on its way.
 */
let last = { known: {} };

/** Build the card for the episode of `view`. It calls `redraw()` when the whole view must be drawn again. */
export function responseCard(view, redraw) {
  const { episode } = view;
  const state = last.known.id === episode.id ? last : { known: episode, revision: episode.revision };
  const focused = state.form?.contains(document.activeElement) && document.activeElement.name;
  const actions = episode.actions.map((action) => changeEntry(ACTION_LABELS[action.kind], action));
  const responses = actions.length ? html("ul.changes", actions) : greyText("Nobody has responded yet.");
  const form = responseForm(episode, (action) => save(state, episode, action), redraw);
  const pollError = html("div", { hidden: true });
  const changes = html("div");
  const showChanges = () => {
    setChildren(changes, changeNotice(state, episode));
    changes.hidden = !changes.hasChildNodes();
  };
  const start = (signal) => {
    showChanges();
    if (state.form) copyTyping(state.form, form, focused);
    if (episode.revision !== state.revision) pauseButtons(form);
    last = Object.assign(state, { form, showChanges, revision: episode.revision });
    const poll = () => !document.hidden && lookForChange(state, episode, signal, redraw, pollError);
    const timer = setInterval(poll, POLL_MS);
    signal.addEventListener("abort", () => clearInterval(timer));
    document.addEventListener("visibilitychange", poll, { signal });
  };
  const effect = dataSource.mayRespond() && greyText(effectOfConfirming(view));
  return card("Response", null, responses, pollError, changes, form, effect, whileShown(start));
}

/** Store an action, unless the episode has changed since it was drawn. Then the card says what has changed. */
async function save(state, episode, action) {
  Object.assign(state, { saving: true, refused: false });
  try {
    const saved = await dataSource.recordAction(episode.id, { ...action, revision: episode.revision });
    Object.assign(state, { known: saved, revision: saved.revision });
    state.form.elements.note.value = "";
    return saved;
  } catch (error) {
    state.refused = error.status === 409;
    throw error;
  } finally {
    state.saving = false;
    state.showChanges();
  }
}

/** Draw the view again if the episode has changed or the person is no longer signed in. Show any other failure. */
async function lookForChange(state, episode, signal, redraw, errorBox) {
  let outdated = false;
  try {
    outdated = JSON.stringify((await dataSource.episode(episode.id)).episode) !== JSON.stringify(episode);
    errorBox.hidden = true;
  } catch (error) {
    outdated = error.status === 401;
    setChildren(errorBox, notice("warn", html("strong", "This may be out of date. "), asSentence(error.message)));
    errorBox.hidden = false;
  }
  if (outdated && !signal.aborted && !state.saving) redraw();
}

/** Say what others have done since the person opened the episode or last acted, and whether an action was refused. */
function changeNotice({ known, refused }, episode) {
  const changes = episode.actions
    .slice(known.actions.length)
    .map(({ kind, by }) => html("span.line", `${ACTION_LABELS[kind]} by `, html("bdi", by), "."));
  if (episode.revision - known.revision > changes.length) {
    changes.push(html("span.line", "The monitor has updated the episode's alarms or status."));
  }
  if (!refused) return changes.length > 0 && notice("info", html("strong", "Changed meanwhile:"), changes);
  const heading = html("strong", "Nothing was saved, because the episode has changed.");
  return notice("bad", heading, changes, html("span.line", "Respond again if you still want to."));
}

/** Carry what the person has typed over to the new form. `focused` names the field that had the cursor, if one had. */
function copyTyping(from, to, focused) {
  for (const field of to.querySelectorAll("input")) {
    const earlier = from.elements[field.name];
    if (!earlier || field.closest("[hidden]")) continue;
    field.value = earlier.value;
    if (field.name !== focused) continue;
    field.focus({ preventScroll: true });
    field.setSelectionRange(earlier.selectionStart, earlier.selectionEnd);
  }
}

function pauseButtons(form) {
  const setDisabled = (disabled) => form.querySelectorAll("button").forEach((button) => (button.disabled = disabled));
  setDisabled(true);
  setTimeout(setDisabled, PAUSE_MS, false);
}

/** Say what the verdict "outbreak" does to the baselines, or would do. */
function effectOfConfirming({ episode, confirmed_excess }) {
  if (episode.kind !== "outbreak") return "A verdict on a season or a new level does not change the baselines.";
  if (confirmed_excess) {
    const cases = `${formatNumber(confirmed_excess)} excess ${confirmed_excess === 1 ? "case stays" : "cases stay"}`;
    return episode.verdict
      ? `${cases} out of later baselines until the verdict is taken back. The counts that you see do not change.`
      : `${cases} out of later baselines, because a part of this episode was confirmed. A new verdict replaces that.`;
  }
  if (episode.verdict !== "outbreak") {
    return (
      "Marking it as an outbreak keeps its excess cases out of the baselines from the next close on, so that it " +
      "cannot hide a later outbreak. You can take the verdict back."
    );
  }
  return episode.provisional
    ? `Its excess will stay out of later baselines once the ${codes.unit} has closed.`
    : "No case stays out of the baselines. If this verdict is from before the upgrade, take it back and give it again.";
}
