// Sends what the user does, and fits each new screen into the page. All decisions are the server's.
"use strict";

const byId = (id) => document.getElementById(id);
let sent = 0;
let connect;
const connected = new Promise((resolve) => (connect = resolve));

function wait(text) {
  byId("waiting").textContent = text;
}

async function send(action) {
  sent += 1;
  wait("Working…");
  await connected;
  Shiny.setInputValue("action", action, { priority: "event" });
}

function sendField({ name }) {
  const inputs = [...document.getElementsByName(name)];
  inputs.forEach((input) => delete input.typing);
  send({ set: { [name]: inputs.filter((x) => x.type !== "radio" || x.checked).map((x) => x.value) } });
}

function post(file) {
  const address = `tab/${Shiny.shinyapp.config.sessionId}/upload?name=${encodeURIComponent(file.name)}`;
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.upload.onprogress = (x) => wait(`Taking in ${file.name}: ${Math.round((100 * x.loaded) / x.total)}%`);
    request.onloadend = () => resolve(request.status === 204);
    request.open("POST", address);
    request.send(file);
  });
}

let uploading = connected;
function upload(files) {
  if (!files.length) return;
  wait("Taking in the file…");
  uploading = uploading.then(async () => {
    let whole = true;
    for (const file of files) whole &&= await post(file);
    send({ uploaded: whole });
  });
}

// Elements are changed in place, so that the focus, half-typed text and open sections survive.
function fit(parent, model) {
  const wanted = [...model.childNodes];
  const ids = new Set(wanted.map((node) => node.id));
  [...parent.children].filter((x) => x.id && !ids.has(x.id)).forEach((x) => x.remove());
  wanted.forEach((fresh, i) => {
    let old = parent.childNodes[i];
    const own = fresh.id && [...parent.children].find((x) => x.id === fresh.id);
    for (; own && old && old !== own; old = parent.childNodes[i]) old.remove();
    if (!old || old.id !== fresh.id) parent.insertBefore(fresh, old ?? null);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old.nodeType !== Node.ELEMENT_NODE) old.nodeValue = fresh.nodeValue;
    else update(old, fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, fresh) {
  const { value, checked } = fresh;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const text = fresh.getAttribute(name);
    if (name === "open" || text === old.getAttribute(name)) continue;
    if (text === null) old.removeAttribute(name);
    else old.setAttribute(name, text);
  }
  fit(old, fresh);
  if (old.type === "radio") old.checked = checked;
  else if (old.name && !old.typing && old.value !== value) old.value = value;
}

function draw({ html, taken }) {
  if (taken < sent) return;
  const model = document.createElement("template");
  model.innerHTML = html;
  const before = document.querySelector(".screen").id;
  fit(byId("page"), model.content);
  wait("");
  if (document.querySelector(".screen").id !== before) {
    document.querySelector("h1").focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

async function copy(button) {
  await navigator.clipboard.writeText(byId(button.dataset.copy).textContent);
  button.textContent = "Copied";
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button?.dataset.do) send(JSON.parse(button.dataset.do));
  if (button?.id === "calculate") byId("answer").scrollIntoView();
  if (button?.dataset.copy) copy(button);
});
document.addEventListener("input", ({ target }) => {
  if (target.type === "text") target.typing = true;
});
document.addEventListener("change", ({ target }) => {
  if (target.type !== "file") return sendField(target);
  upload([...target.files]);
  target.value = "";
});
document.addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.type === "text") setTimeout(() => byId("calculate")?.click());
});
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  event.preventDefault();
  upload([...event.dataTransfer.files]);
});

Shiny.addCustomMessageHandler("draw", draw);
$(document).on("shiny:sessioninitialized", connect);
$(document).on("shiny:disconnected", () => {
  wait("");
  byId("page").inert = true;
  byId("gone").hidden = false;
});
