"""What the name of a column suggests that it holds."""

import re

_UNITS = "pool|vial|tube|sample|specimen|extract(ion)?|accession|lab|barcode|composite"
# From the largest kind of place to the smallest.
_PLACES = (
    "country|nation",
    "state|province|region|governorate|oblast",
    "county|district|department|prefecture|zone|area|watershed|river|stratum|island",
    "municipality|commune|city|town|township|parish|ward|subdistrict",
    "village|community|locality|settlement|neighbou?rhood|hamlet|farm|ranch|forest|park|hospital",
    "site|location|station|school|clinic|herd|flock|field|block|barn|transect|roost|cluster",
    "household|house|hh|home|plot|pen|pond|cage|trap",
)
_PATTERNS = {
    "id": r"id|ids|\w*code|accession|uuid|key|serial|index|lat\w*|lon\w*|year|week|month|day|date|zip"
    rf"|phone|age|({_UNITS}|group|batch|lot|record|row|test|{'|'.join(_PLACES)})"
    r" ?(id|number|num|no|nr|#)|gnum",
    "pool id": rf"^(({_UNITS})( ?(id|number|num|no|nr|#|code|name|label))?|id|gnum)$|({_UNITS}) ?(id|code)",
    "per pool": r"\w*size|(per|in|each) ?pool|^[km]$|per sample|mean|average|avg",
    "pools": r"(n|num|no|total)?pools|pool count|(num|n|number of) (tests|samples)",
    "individuals": r"\w*(mosquito\w*|ticks?|flies|fleas|midges|insects|individuals|specimens|females|seeds)"
    r"|animals|people|persons|snails|vectors|plants",
    "total": r"totals?|tot|sum",
    "amount": r"count|num|number|n|no|quantity|qty|tested|abundance",
    "positive": r"pos|positives?|\w+pos|infected",
    "result": r"\w*(results?|positives?|present|detected|status|outcome)|pos|res|pcr|ct|cq",
    "target": r"targets?|virus|pathogen|agent|analyte|assay|gene|disease|organism|marker"
    r"|^test( name| type)?$",
    "species": r"species|spp?|taxon|taxa|genus|^vector$",
    "catch": r"sex|gender|(life ?)?stage|instar|caste|morph|parity|parous|gonotrophic|physiological"
    r"|engorge\w*|(blood ?)?fed|blood ?meal|feeding|abdom\w+|females?|males?",
    "effort": r"years?|yr|months?|\w*week|season|time|period|round|visit|survey|study|project|program(me)?"
    r"|agency|treatment|arm|habitat|lure|bait|collector|(collection|sampling) method|crop|growth|tide",
    "batch": r"year|season|round|visit|batch|plate|lab|laboratory|agency|(collection|sampling) date|collected"
    r"|^(date|night|week|month)$",
    "member": r"^(animal|individual|member|subject|person|patient|participant|donor|child|specimen|sample"
    r"|swab|bird|bat|cow|pig|fish|tick|mosquito|plant|(ear )?tag)( ?(id|number|num|no|nr|#|code|name))?$",
    "repeat": r"replicates?|reps?|repeats?|duplicate|retest|rerun|run|attempt|well|aliquot",
    "trap": r"trap\w*|site|location|station",
    "date": r"\w*date|night|day|collected",
    "ct": r"ct|cq|cp|cycles?|crossing point",
    "signal": r"\w*reads|read ?counts?|copies|rpm|rpkm|od|optical density|absorbance|tit(er|re)s?|load",
    "trait": r"sex|gender|stage|type|method|year|month|week|season|time|round|visit|period|treatment|arm|age",
}


def says(name: object, *kinds: str) -> bool:
    """Whether the words of a name suggest any of these kinds of column."""
    return any(_has(_PATTERNS[kind], name) for kind in kinds)


def names_effort(name: object) -> bool:
    """Whether a column says where, when or how a trap was set."""
    return says(name, "trap", "date", "effort") or place_rank(str(name)) is not None


def place_rank(name: str) -> int | None:
    """0 for the largest kind of place, and None for what is no place."""
    return max((rank for rank, words in enumerate(_PLACES) if _has(words, name)), default=None)


def _has(pattern: str, name: object) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()
    words = " ".join(re.findall(r"[^\W\d_]+|#", spaced))
    return bool(re.search(rf"(?<!\w)({pattern})(?!\w)", words))
