# Turns a list of {system, name, value} into a table of medians. Each ratio is the median of the
# rounds' own ratios, since a machine's speed drifts.
def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
def rounded: if . >= 100 then round else . * 100 | round / 100 end;
def cell: if length == 0 then "" else median | rounded | tostring end;
def in_order: reduce .[] as $item ([]; if any(.[]; . == $item) then . else . + [$item] end);
def row: "| " + join(" | ") + " |";

. as $figures
| $ARGS.positional as $systems
| def figures($name; $system): [$figures[] | select(.name == $name and .system == $system).value];
  ([""] + $systems + ($systems[1:] | map("\($systems[0]) / \(.)")) | row),
  ("|---|" + "--:|" * (2 * ($systems | length) - 1)),
  (map(.name) | in_order[] as $name
   | [$systems[] | figures($name; .)] as $columns
   | [$columns[1:][] | [$columns[0], .] | transpose | map(select(all and .[1] != 0) | .[0] / .[1])] as $ratios
   | [$name] + ($columns + $ratios | map(cell))
   | row)
