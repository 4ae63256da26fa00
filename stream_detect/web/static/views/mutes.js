// This view lists the series that are muted, and who set or lifted each mute.

import { dataSource } from "data/source.js";
import { formatDate, formatTime } from "text/format.js";
import { html } from "ui/dom.js";
import { authorOf } from "ui/forms.js";
import { seriesLink } from "ui/navigation.js";
import { card, expandableList, greyText, table } from "ui/widgets.js";

export async function mutesView() {
  const { standing, history } = await dataSource.mutes();
  return {
    title: "Mutes",
    content: [
      html("div.title", html("h1", "Mutes"), greyText("Open a series to mute it, or to lift its mute.")),
      card("Muted now", null, standing.length ? muteTable(standing) : greyText("No series is muted.")),
      history.length > 0 && card("History", null, expandableList(history, 20, muteTable)),
    ],
  };
}

function muteTable(mutes) {
  const row = (mute) => [
    seriesLink(mute),
    mute.until ? formatDate(mute.until) : "Lifted",
    authorOf(mute),
    formatTime(mute.at),
    mute.note || null,
  ];
  return table(["Series", "Until:", "By:", "When:", "Note:"], mutes.map(row));
}
