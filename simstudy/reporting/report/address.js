// This file keeps the reader's choice in the page's address, so that a link, a reload and Back work.
function codesText(codes) {
  return [...codes].sort((a, b) => a - b).join(".");
}

function addressOf(choice) {
  const first = firstChoice(), fields = new URLSearchParams();
  const note = (name, textOf) => textOf(choice) !== textOf(first) && fields.set(name, textOf(choice));
  note("measure", each => each.measure.name);
  note("x", each => each.x?.name);
  note("panels", each => codesText([...each.panels].map(factor => data.factors.indexOf(factor))));
  note("estimators", each => codesText(each.estimators));
  for (const factor of data.factors) note(`levels.${factor.name}`, each => codesText(each.levels.get(factor)));
  note("share", each => `${each.share}`);
  note("cell", each => `${each.cell}`);
  return `#${fields}`;
}

// What the address has that this report lacks is ignored.
function choiceAt(address) {
  const choice = firstChoice(), fields = new URLSearchParams(address.slice(1));
  const codesIn = (name, items) => fields.get(name).split(".").filter(text => Object.hasOwn(items, text) && text !== "length").map(Number);
  choice.measure = data.measures.find(measure => measure.name === fields.get("measure")) ?? choice.measure;
  choice.x = factors.find(factor => factor.name === fields.get("x")) ?? choice.x;
  if (fields.has("panels")) choice.panels = new Set(codesIn("panels", data.factors).map(at => data.factors[at]));
  if (fields.has("estimators") && data.canChooseEstimators) choice.estimators = new Set(codesIn("estimators", data.estimators));
  for (const factor of data.factors.filter(factor => fields.has(`levels.${factor.name}`))) {
    choice.levels.set(factor, new Set(codesIn(`levels.${factor.name}`, factor.levels)));
  }
  choice.share = fields.get("share") !== "false";
  if (fields.has("cell")) choice.cell = codesIn("cell", data.draws)[0] ?? -1;
  return choice;
}
