// Opens the entry that `report --id` asked for, or else the first one that has no verdict.

wireJudging();
wireFilters();
await source.open().catch((error) => (byId("end").textContent = `The entries could not be loaded: ${error.message}`));
const [asked] = data.asked ?? [];
if (asked !== undefined && !source.lists[queue].includes(asked)) queue = "every";
await relist(asked === undefined ? undefined : (item) => item === asked);
dispatchEvent(new Event("started"));
