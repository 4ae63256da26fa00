// The browser remembers the token and the person's name. If it allows no storage, they last until the tab is closed.

const valuesInTab = new Map();

// The path is part of the key, because a proxy may serve several monitors under one host name.
const storageKey = (name) => `stream-detect ${location.pathname} ${name}`;

/** Return the value that was saved under the name, or null. */
export function savedValue(name) {
  try {
    return valuesInTab.get(name) ?? localStorage.getItem(storageKey(name));
  } catch {
    return null;
  }
}

/** Save a value, or forget it if it is null. Without `persist`, it lasts only until the tab is closed. */
export function saveValue(name, value, persist = true) {
  valuesInTab.set(name, value);
  try {
    if (persist && value) localStorage.setItem(storageKey(name), value);
    else localStorage.removeItem(storageKey(name));
  } catch {
    // The browser allows no storage, but the value is still in `valuesInTab`.
  }
}
