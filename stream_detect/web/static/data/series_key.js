// A series is named by its `condition`, its `region` and its `strata`.

/** A region or a stratum with this value is the total over all values. */
export const TOTAL = "*";

/** Return the query parameters that name the series, both in the API and in the app's own addresses. */
export const seriesQuery = ({ condition, region, strata }) => ({ condition, region, ...strata });

/** Return a text that is equal for two records exactly when they belong to the same series. */
export const seriesId = (series) => JSON.stringify(seriesQuery(series));

/** Return the series in which an episode reached its peak. */
export const peakSeries = ({ condition, peak }) => ({ condition, region: peak.region, strata: peak.strata });
