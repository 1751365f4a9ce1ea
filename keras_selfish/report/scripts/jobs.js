// The live page's watch on its server: others' verdicts, a new result, and the training or export that is under way.

const IDLE_WAIT = 2000; // ms
const BUSY_WAIT = 400;
let watching;
let closedJob; // its number

function drawJob({ job, untrained }) {
  for (const button of document.querySelectorAll("[data-job]")) button.disabled = Boolean(job?.running);
  byId("untrained").textContent = untrained ? `${counted(untrained, "verdict")} not in this result` : "";
  closedJob ??= job && !job.running && !job.failed ? job.number : 0; // it ended before this page was opened
  byId("job").hidden = !job || job.number === closedJob;
  if (!job) return;
  const outcome = job.running ? `${job.seconds} s` : job.failed ? "failed. The earlier result stays." : "done";
  byId("job").dataset.number = job.number;
  byId("job").classList.toggle("alert", job.failed);
  byId("job-title").textContent = `${job.title}: ${outcome}`;
  byId("job-lines").textContent = job.lines.slice(job.running ? -1 : 0).join("\n");
  byId("job-progress").hidden = !job.running;
  byId("job-close").hidden = job.running;
  if (job.share === null) byId("job-progress").removeAttribute("value");
  else byId("job-progress").value = job.share;
}

async function watch() {
  clearTimeout(watching);
  const wasLost = !byId("lost").hidden;
  let state;
  try {
    state = await askFor("state");
    await verdicts.send();
    const idle = !verdicts.outbox.length;
    if (state.result !== data.result && idle && !correcting()) return showNewResult();
    if (state.version !== verdicts.version && idle) await verdicts.fetch(), refresh();
    drawJob(state);
  } catch {} // `ask` has said so
  if (wasLost === byId("lost").hidden) listed.length ? refresh() : relist();
  clearTimeout(watching);
  watching = setTimeout(watch, state?.job?.running ? BUSY_WAIT : IDLE_WAIT);
}

function showNewResult() {
  history.scrollRestoration = "manual";
  history.replaceState(null, "", location.pathname + location.search);
  location.reload();
}

async function startJob({ currentTarget: { dataset } }) {
  leaveControls();
  closedJob ??= 0;
  while (verdicts.sending) await new Promise((done) => setTimeout(done, 50));
  if (verdicts.outbox.length) return say("Some verdicts are not saved yet.");
  await ask(dataset.job, { format: dataset.format }).catch((error) => say(error.message));
  watch();
}

for (const button of document.querySelectorAll("[data-job]")) button.onclick = startJob;
byId("job-close").onclick = () => {
  closedJob = Number(byId("job").dataset.number);
  byId("job").hidden = true;
};
addEventListener("started", watch);
