// This card lets the reader of a running monitor download its bulletin.

import { codes, dataSource } from "data/source.js";
import { asSentence } from "text/format.js";
import { html, saveFile, setChildren } from "ui/dom.js";
import { card, greyText, notice } from "ui/widgets.js";

const SUPPRESS_BELOW = 5;

export function bulletinCard() {
  const status = html("div", { role: "status" });
  const download = async (query) => {
    setChildren(status, greyText("Writing the bulletin …"));
    try {
      saveFile(await dataSource.bulletin(query), "bulletin.html");
      setChildren(status);
    } catch (error) {
      setChildren(status, notice("bad", asSentence(error.message)));
    }
  };
  const button = (text, query) => html("button", { onclick: () => download(query) }, text);
  return card(
    "Bulletin",
    null,
    greyText(`The bulletin is one file that opens on a summary of the ${codes.unit}, to print or to pass on.`),
    html(
      "div.buttons",
      button("Download the bulletin", {}),
      button(`Download the summary, with counts under ${SUPPRESS_BELOW} hidden`, { suppress_below: SUPPRESS_BELOW }),
    ),
    status,
  );
}
