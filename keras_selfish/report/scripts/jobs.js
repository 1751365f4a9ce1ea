// The live page's watch on its server: others' verdicts, a new result, and the training or export that is under way.

const IDLE_WAIT = 2000; // ms
const BUSY_WAIT = 400;
let watching;

function drawJob({ job, untrained }) {
  for (const button of document.querySelectorAll("[data-job]")) button.disabled = Boolean(job?.running);
  byId("untrained").textContent = untrained ? `${counted(untrained, "verdict")} not in this result` : "";
  byId("job").hidden = !job || job.number === Number(byId("job").dataset.closed);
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
  let state;
  try {
    state = await askFor("state");
    await verdicts.send();
    const idle = !verdicts.outbox.length;
    if (state.result !== data.result && idle && !correcting()) return showNewResult();
    if (state.version !== verdicts.version && idle) await verdicts.fetch();
    drawJob(state);
  } catch {} // `ask` has said so
  refresh();
  clearTimeout(watching);
  watching = setTimeout(watch, state?.job?.running ? BUSY_WAIT : IDLE_WAIT);
}

function showNewResult() {
  history.scrollRestoration = "manual";
  history.replaceState(null, "", location.pathname + location.search);
  location.reload();
}

async function startJob({ currentTarget: { dataset } }) {
  byId("entry").focus({ preventScroll: true });
  while (verdicts.sending) await new Promise((done) => setTimeout(done, 50));
  if (verdicts.outbox.length) return say("Some verdicts are not saved yet.");
  await ask(dataset.job, { format: dataset.format }).catch((error) => say(error.message));
  watch();
}

for (const button of document.querySelectorAll("[data-job]")) button.onclick = startJob;
byId("job-close").onclick = () => {
  byId("job").dataset.closed = byId("job").dataset.number;
  byId("job").hidden = true;
};
addEventListener("started", watch);
