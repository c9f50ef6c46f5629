# Turns the figures of bench-network.sh into Markdown tables and a chart.

def fixed($places): pow(10; $places) as $unit | (. * $unit | round) as $all |
    "\($all / $unit | floor).\("\($all % $unit + $unit)"[1:])";
def row: "| \(join(" | ")) |";

def links: [.before, .after] | transpose |
    map({sent: (.[1].sent - .[0].sent), received: (.[1].received - .[0].received)});
def percent_of_link($mbit; $seconds): "\(. * 8 / $seconds / $mbit / 1e4 | round)%";

# The round with the median time, and the range of all.
def middle: sort_by(.seconds) | .[(length - 1) / 2 | floor] + {least: .[0].seconds, most: .[-1].seconds};

def name:
    if .scheme == "cooperative" then ["one-node repair", "cooperative repair"][.lost - 1]
    elif .lost == 1 then "Reed-Solomon, either way"
    elif .scheme == "decode" then "Reed-Solomon, take turns and forward"
    else "Reed-Solomon, each decodes" end;

def rebuilds: map(select(.scheme and (.case | not))) | group_by(-.lost) |
    map(group_by(.scheme) | map(middle) | .[0].seconds as $ours | map(.ratio = .seconds / $ours));

def costs: .seconds as $seconds | .mbit as $mbit | [
    (.seconds | fixed(1)), "\(.least | fixed(1)) to \(.most | fixed(1))", (.ratio | fixed(2)),
    ((links | map(.received) | add) / .rebuilt | fixed(2)),
    (.reads / .rebuilt | fixed(2)),
    ([links[][]] | max | percent_of_link($mbit; $seconds))
];
def cost_headings: ["seconds", "range", "relative", "on the wire", "read from disks", "busiest link in use"];

def cases: map(select(.case)) | group_by(.case) |
    map(group_by(.method // .scheme) | map(middle) | sort_by(.seconds) | .[0].seconds as $least |
        map(.ratio = .seconds / $least));

def tables($mbit; $mib):
    "\($mib) MiB, links of \($mbit) Mbit/s", "",
    (["lost", "method"] + cost_headings | row),
    "|--:|---|--:|--:|--:|--:|--:|--:|",
    (rebuilds[][] | [.lost, name] + costs | map(tostring) | row),
    "",
    (["lost", "links, Mbit/s", "method"] + cost_headings | row),
    "|---|--:|---|--:|--:|--:|--:|--:|--:|",
    (cases[][] | [.case, .mbit, .method // name] + costs | map(tostring) | row),
    "",
    (["work", "MiB/s", "of the link's rate", "the client's link in use"] | row),
    "|---|--:|--:|--:|",
    (map(select(.work)) | group_by(.work) | map(middle) | .[-1:] + .[:-1] | .[] | .seconds as $seconds | [
        .work, (.speed | fixed(1)),
        ($mib * 1048576 | percent_of_link($mbit; $seconds)),
        ([links[-1][]] | max | percent_of_link($mbit; $seconds))
    ] | row);

def text($x; $y; $style): @html "<text x=\"\($x)\" y=\"\($y)\"" + "\($style)>" + @html "\(.)</text>";

def chart($mbit; $mib):
    rebuilds | (flatten | map(.seconds) | max) as $longest |
    [.[] | ["One disk lost", "Two disks lost"][.[0].lost - 1], .[]] | (length * 28 + 52) as $height |
    "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"760\" height=\"\($height)\" font-family=\"sans-serif\" font-size=\"13\">",
    "<rect width=\"100%\" height=\"100%\" fill=\"white\"/>",
    ("Seconds to rebuild \($mib) MiB of files on eight servers, over links of \($mbit) Mbit/s" | text(12; 24; " font-size=\"15\"")),
    (to_entries[] | (.key * 28 + 58) as $y | .value |
        if type == "string" then text(12; $y; " font-weight=\"bold\"")
        else (.seconds / $longest * 360 | round) as $width | (.scheme == "cooperative") as $is_ours |
            (name | text(24; $y; "")),
            "<rect x=\"290\" y=\"\($y - 15)\" width=\"\($width)\" height=\"20\" fill=\"\(if $is_ours then "#1f6fb2" else "#a6a6a6" end)\"/>",
            ("\(.seconds | fixed(1)) s" + if $is_ours then "" else " (\(.ratio | fixed(2))×)" end | text(296 + $width; $y; ""))
        end),
    "</svg>";
