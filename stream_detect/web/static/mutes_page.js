// The series that are muted, and who set or lifted each mute.

async function mutesPage() {
  const { standing, history } = await source.mutes();
  const row = (mute) => [
    seriesLink(mute),
    mute.until ? day(mute.until) : "Lifted",
    mute.by,
    moment(mute.at),
    mute.note || null,
  ];
  const list = (mutes) => table(["Series", "Until:", "By:", "When:", "Note:"], mutes.map(row));
  return {
    title: "Mutes",
    content: [
      html("div.title", html("h1", "Mutes"), muted("Open a series to mute it, or to lift its mute.")),
      card("Muted now", null, standing.length ? list(standing) : muted("No series is muted.")),
      history.length > 0 && card("History", null, firstFew(history, 20, list)),
    ],
  };
}
