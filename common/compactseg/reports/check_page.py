"""The page on which a study's results are checked. It needs no other file, and works without its script too."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape

from compactseg.imaging.labels import LabelTable, id_list
from compactseg.reports import pages
from compactseg.reports.cohort import Summary, outliers
from compactseg.reports.overlay import has_colours

_CONTROLS = """
<style>
article { content-visibility: auto; contain-intrinsic-size: auto 36rem; }
form { position: sticky; top: 0; z-index: 1; background: white; padding: 0.5rem 0; }
form { display: flex; flex-wrap: wrap; gap: 0.5rem 1rem; }
#legend { columns: 16rem; list-style: none; padding: 0; font-size: 13px; }
#legend span { display: inline-block; width: 0.8em; height: 0.8em; margin-right: 0.4em; }
</style>
<form onsubmit="return false">
<label>Find <input id="find" type="search" placeholder="a name or a warning"></label>
<label>Show <select id="show"><option value="">all</option><option value="warned">with warnings</option>
<option value="outlier">outliers</option><option value="failed">failed or skipped</option></select></label>
<label>Sort by <select id="sort"><option value="rank">doubt</option><option value="name">name</option>
<option value="quality">quality</option><option value="volume">volume</option></select></label>
<output id="count"></output>
</form>
"""
_SCRIPT = """
<script>
const list = document.getElementById("scans");
const scans = [...list.children];
const texts = new Map(scans.map(scan => [scan, scan.textContent.toLowerCase()]));
const [find, show, sort, count] = ["find", "show", "sort", "count"].map(id => document.getElementById(id));
const byName = new Intl.Collator(undefined, {numeric: true}).compare;
function filter() {
  const words = find.value.toLowerCase();
  for (const scan of scans) {
    scan.hidden = !texts.get(scan).includes(words) || (show.value !== "" && !scan.classList.contains(show.value));
  }
  count.value = `${scans.filter(scan => !scan.hidden).length} of ${scans.length}`;
}
find.oninput = filter;
show.onchange = filter;
sort.onchange = () => {
  const key = sort.value;
  const compare = key === "name" ? byName : (first, second) => first - second;
  list.append(...scans.sort((first, second) => compare(first.dataset[key], second.dataset[key])));
};
filter();
</script>
"""


def check_page(summaries: Sequence[Summary], table: LabelTable, methods: str, citations: Sequence[str]) -> str:
    def doubt(scan: tuple[Summary, list[str] | None]) -> tuple[bool, int, bool, float]:
        summary, odd = scan
        return summary.has_result, -len(summary.warnings), not odd, summary.quality or 1

    ranked = sorted(zip(summaries, outliers(summaries, table), strict=True), key=doubt)
    failed = sum(not each.has_result for each in summaries)
    doubtful = sum(bool(each.warnings and each.has_result) for each in summaries)
    lead = (
        f"<p>{len(ranked)} scans: {failed} failed or were skipped, and {doubtful} have warnings. Those come first, "
        "then the outliers, and then the others from the lowest quality on. volumes.csv has each structure's volume "
        "in ml.</p>"
    )
    articles = "".join(_article(summary, odd or [], rank) for rank, (summary, odd) in enumerate(ranked))
    cited = "".join(f"<li>{escape(each)}</li>" for each in citations)
    end = f"<h3>For a methods section</h3><p>{escape(methods)}</p><h3>What to cite</h3><ul>{cited}</ul>"
    body = f'{lead}{_legend(table)}{_CONTROLS}<div id="scans">{articles}</div>{_SCRIPT}{end}'
    return pages.page("Check of the results", {}, body)


def _legend(table: LabelTable) -> str:
    if not has_colours(table):
        return "<p>Colours are chosen for each picture. With --overlay, each scan gets a larger one with a legend.</p>"
    entries = "".join(
        f'<li><span style="background: #{bytes(colour).hex()}"></span>{escape(name)}</li>'
        for name, colour in zip(table.names[1:], table.colours[1:], strict=True)
    )
    return f'<details><summary>Legend</summary><ul id="legend">{entries}</ul></details>'


def _article(summary: Summary, odd: list[str], rank: int) -> str:
    kinds = {"failed": not summary.has_result, "warned": summary.warnings, "outlier": odd}
    volume = sum(summary.ml or ())
    keys = {"rank": rank, "name": summary.name, "quality": summary.quality or 0, "volume": volume}
    data = " ".join(f'data-{key}="{escape(str(value))}"' for key, value in keys.items())
    doubts = [
        *summary.warnings,
        *([f"an outlier among these scans, by the volumes of {id_list(odd, 3)}"] if odd else []),
    ]
    content = "".join(f'<p class="doubt">{escape(each)}</p>' for each in doubts)
    if summary.picture:
        quality = "" if summary.quality is None else f" The quality is {summary.quality:.2f}."
        size = f"{volume:,.1f} ml are labelled." if summary.ml else f"Labelled by {summary.model}, in its own colours."
        content += pages.picture(base64.b64decode(summary.picture), size + quality, lazy=True)
    classes = " ".join(kind for kind, applies in kinds.items() if applies)
    return f'<article class="{classes}" {data}><h2>{escape(summary.name)}</h2>\n{content}</article>\n'
