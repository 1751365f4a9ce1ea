// The card of an object that a scan found. A verdict is on its place on the sky, which its id spells.

const SAME_OBJECT = 1.5 / 3600; // degrees; the id changes a little as nights are added
const RECORD = ["ra", "dec", "flux", "flux_err", "mag", "mjd", "band"];

function isNear(one, other) {
  if (typeof one?.ra !== "number" || typeof other?.ra !== "number") return false;
  const across = (((one.ra - other.ra + 540) % 360) - 180) * Math.cos((one.dec * Math.PI) / 180);
  return Math.hypot(across, one.dec - other.dec) <= SAME_OBJECT;
}

const card = mapCard({
  ...pointParts,
  groups: POINT_GROUPS,
  marks: (entry) => marked("found", [entry.position]),
  account: (entry) => card.outcome(entry),
  choices: () => ({ accept: { words: ["Accept"], verdict: { action: "accept" } }, reject: { words: ["Reject"], verdict: { action: "reject" } } }),
  locate: ({ record }, [same]) => same ?? [...entries.values()].find((entry) => isNear(entry.record, record)),
  identity: ({ id, record }) => ({ id, record }),
  columns: RECORD,
  cells: ({ record }) => RECORD.map((name) => record?.[name]),
});
