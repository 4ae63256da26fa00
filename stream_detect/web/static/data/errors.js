// Both data sources throw the same error, so that a view can explain a failure without knowing its source.

/** The data could not be read or saved. `status` is an HTTP status, or 0 if the server did not answer. */
export class DataError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}
