// A list's button adds or removes an item, and whatever then lies under the pointer or has the
// focus would get the second half of a double click, or the repeats of a held key.

const isListButton = (target) => target.closest("li button") !== null;

export function ignoreRepeats() {
  let beganOnList = false;
  const onClick = (event) => {
    if (event.detail <= 1) beganOnList = isListButton(event.target);
    else if (beganOnList) {
      event.preventDefault();
      event.stopPropagation();
    }
  };
  document.addEventListener("click", onClick, { capture: true });
  // A menu opens, and text is selected, before the click.
  document.addEventListener("mousedown", (event) => {
    if (event.detail > 1 && beganOnList) event.preventDefault();
  });
  document.addEventListener("keydown", (event) => {
    if (event.repeat && event.key === "Enter" && isListButton(event.target)) event.preventDefault();
  });
}
