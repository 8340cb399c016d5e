"""The lies about one collection in one round, and the rules by which each leaves evidence."""

from tests.support.lying.directory import GROUP

PAGE_SIZE = 5

HIDDEN = "hidden records"
DROPPED_PAGE = "dropped page"
SHIFTED_UP = "page shifted by a leaver"
SHIFTED_DOWN = "page shifted by a newcomer"
REPEATED_PAGE = "repeated page"
UNSTEADY = "unsteady order"
SHORT_OF_TOTAL = "listing short of its total"
BROKEN_OFF = "failure after a full page that looks like the end"
FALSE_END = "failure after a short page that looks like the end"
HIDDEN_MEMBERS = "hidden members"
WRONG_TOTAL = "wrong total"
UNSTORABLE = "unstorable record"
NO_MEMBERS = "members left out"
REFUSED_FETCH = "refused single fetch"
FAILED_FETCH = "failed single fetch"

# What servers answer after their last page, and when they fail.
NOT_FOUND, NO_CONTENT, BLANK_LIST, SAME_PAGE = NO_MORE = ("404", "204", "a blank", "the same page")

NO_ID, BAD_NAME = "no id", "a name that is no text"
# JSON that no encoder would write. Each stands in an attribute, in place of its own name.
RAW_DAMAGE = {
    "a byte that is not UTF-8": b'"\xff"',
    "nesting 2,000 deep": b"[" * 2000 + b"]" * 2000,
    "a number of 5,000 digits": b"7" * 5000,
}

# The statuses with which a record's single fetches fail, and how likely each series is. A 500 or a
# 503 is rare, because Syncstead waits for seconds while it repeats the request.
_FAILURES = {(401,) * 99: 10, (403,) * 99: 10, (501,) * 99: 10, (500,): 3, (503,) * 4: 1}


def listing_lies(style):
    """Those that can leave evidence in this style. A listing tells at most one of them."""
    lies = [UNSTEADY]
    if style.is_paged or style.can_fetch:
        lies += [HIDDEN]
    if style.is_paged:
        lies += [DROPPED_PAGE, SHIFTED_UP, SHIFTED_DOWN, REPEATED_PAGE]
    return lies + [SHORT_OF_TOTAL] * style.is_scim


def lies_of(style):
    lies = {*listing_lies(style), UNSTORABLE}
    if style.type_name != "rest":
        lies |= {WRONG_TOTAL}
    if style.can_fetch:
        lies |= {REFUSED_FETCH, FAILED_FETCH}
    if style.is_paged:
        lies |= {BROKEN_OFF, FALSE_END}
    if style.can_hide_members:
        lies |= {HIDDEN_MEMBERS}
    return lies | {NO_MEMBERS} if style.is_scim else lies


class Plot:
    """Honest until `make_up_lies` is called. It also notes what was really served."""

    def __init__(self, resource_type, style, directory, mirrored):
        self.resource_type = resource_type
        self.style = style
        self.directory = directory
        # The revision of each live resource, when the mirror was last looked at.
        self.mirrored = mirrored
        # These must stay in the mirror. One that has left since may be taken out by a late webhook.
        self._lasting = {
            record_id
            for record_id, revision in mirrored.items()
            if revision > directory.last_departure(record_id)
        }
        self.began_at_revision = directory.revision
        self.is_lying = False
        self.listing_lies = [None]
        self.mass_lie = None
        self.total_error = 0
        self.damage = {}
        self.without_members = set()
        self.hidden_members = set()
        # How the upstream says "no more" after a short last page, and in mid-listing.
        self.false_end = self.breaks_off = None
        self.refused = set()
        # By id, the statuses with which its next single fetches fail.
        self.failures = {}
        # Lies pick their victims from the front of this, so that several fall on one record.
        self.victims = []
        self.omitted = set()
        self.served_revisions = set()
        self.served_damaged = set()

    def make_up_lies(self, random, untold):
        """Lies that are `untold` come first, so that a short story has them all."""

        def is_chosen(lie, chance):
            return lie in lies_of(self.style) and random.random() < (
                0.8 if lie in untold else chance
            )

        self.is_lying = True
        existing = self.directory.ids(self.resource_type)
        self.victims = random.sample(existing, len(existing))
        self._lie_about_the_listing(random, untold, is_chosen)
        self._lie_about_records(random, existing, is_chosen)

    def _lie_about_the_listing(self, random, untold, is_chosen):
        possible = listing_lies(self.style)
        first = random.choice([lie for lie in possible if lie in untold] or [*possible, None])
        self.listing_lies = [first, random.choice([first, None, random.choice(possible)])]
        # The run will fail, so it waits until no other lie about the listing would go untold.
        if first not in untold and is_chosen(BROKEN_OFF, 0.05):
            self.breaks_off = random.choice(NO_MORE)
        if is_chosen(FALSE_END, 0.3):
            self.false_end = random.choice(NO_MORE)
        if is_chosen(WRONG_TOTAL, 0.2) and not self.breaks_off:
            self.total_error = random.choice([-7, -1, 1, 2])

    def _lie_about_records(self, random, existing, is_chosen):
        if is_chosen(UNSTORABLE, 0.3):
            for record_id in random.sample(self.victims[:8], 2):
                self.damage[record_id] = random.choice([NO_ID, NO_ID, BAD_NAME, *RAW_DAMAGE])
        if self.resource_type == GROUP and is_chosen(NO_MEMBERS, 0.3):
            self.without_members = set(random.sample(existing, 2))
        if self.resource_type == GROUP and is_chosen(HIDDEN_MEMBERS, 0.15):
            self.hidden_members = set(random.sample(existing, 2))
        # These are the records that are likely to be asked for singly.
        leavers = sorted(self.mirrored.keys() - set(existing))
        missing = [*leavers, *self.victims[:4]]
        if is_chosen(REFUSED_FETCH, 0.4):
            self.refused = set(random.sample(missing, random.randint(1, len(missing))))
        if is_chosen(FAILED_FETCH, 0.1):
            [statuses] = random.choices(list(_FAILURES), _FAILURES.values())
            self.failures[random.choice(leavers or missing[:1])] = list(statuses)

    def add_mass_lie(self, lie):
        """It may blank what a record without an id is known by, so every record keeps its id."""
        self.mass_lie = lie
        self.damage = {key: BAD_NAME if how == NO_ID else how for key, how in self.damage.items()}

    def may_omit_silently(self, record_id):
        """Whether a listing with no repeat and no true total may lack this record.

        The mirror must hold it, or nothing would be missed. Then either a single fetch does not
        deny it, or the listing has several pages and every other listing of the round shows it.
        """
        if record_id not in self._lasting:
            return False
        # Like a 400, a 501 says that the record cannot be fetched at all. The others fail the run.
        is_refused = record_id in self.refused or 501 in self.failures.get(record_id, ())
        if self.style.can_fetch and not is_refused:
            return True
        return self.style.is_paged and record_id not in self.omitted

    def may_change(self, record_id):
        """Only once in a round: no request shows which of two changes during it came first."""
        return self.directory.latest(record_id).revision <= self.began_at_revision
