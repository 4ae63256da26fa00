// This card lists how people have responded to an episode, and lets a person respond.

import { codes } from "data/source.js";
import { formatNumber } from "text/format.js";
import { html } from "ui/dom.js";
import { changeEntry, responseForm } from "ui/forms.js";
import { card, greyText } from "ui/widgets.js";

const ACTION_LABELS = {
  acknowledged: "Acknowledged",
  outbreak: "Marked as an outbreak",
  false_alarm: "Marked as a false alarm",
  reopened: "Verdict taken back",
};

/** Build the card for the episode of `view`. It calls `redraw()` when the whole view must be drawn again. */
export function responseCard(view, redraw) {
  const { episode } = view;
  const actions = episode.actions.map((action) => changeEntry(ACTION_LABELS[action.kind], action));
  const responses = actions.length ? html("ul.changes", actions) : greyText("Nobody has responded yet.");
  return card("Response", null, responses, responseForm(episode, redraw), greyText(effectOfConfirming(view)));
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
