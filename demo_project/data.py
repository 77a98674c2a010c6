"""Everything that the demo knows about SchoolSoft's routes and replies.

Each function returns plain values, and lets the client's exceptions through. `child` is None for a
student. SchoolSoft can leave out any field, or send null for it.
"""

from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from django.utils import timezone

from schoolsoft_auth.client import Child, SchoolSoftClient
from schoolsoft_auth.exceptions import ProtocolError

from .markup import to_text

DAY = timedelta(days=1)
CANCELLED = 3  # A lesson's `status`.
SYSTEM = "-1"  # A sender's `id`.
Item = dict[str, Any]


class Lesson(NamedTuple):
    """One day of an item in the timetable. If it has no start and no end, it lasts all day."""

    name: str
    note: str
    room: str
    start: time | None
    end: time | None
    is_cancelled: bool


class Post(NamedTuple):
    """A news item or a message. `attachments` maps each file's id to its name."""

    id: str
    title: str
    author: str
    date: datetime | None
    text: str
    attachments: dict[str, str]


def lessons(
    client: SchoolSoftClient, child: Child | None, monday: date
) -> dict[date, list[Lesson]]:
    """Return the lessons on each of a week's seven days, in order and without duplicates."""
    if child:
        client = client.for_child(child.student_id)
    days = [monday + n * DAY for n in range(7)]
    # The agenda takes dates. The week route takes no year, so it is ambiguous around New Year.
    path = f"rest-api/{client.require_account().path_role}/calendar/lessons/agenda"
    items = as_list(client.web.get_json(path, {"start_date": monday, "end_date": days[-1]}))
    week = {}
    for day in days:
        found = dict.fromkeys(lesson_on(day, item) for item in items)
        week[day] = sorted(filter(None, found), key=lambda lesson: lesson.start or time.min)
    return week


def lesson_on(day: date, item: Item) -> Lesson | None:
    """Return the part of a timetable item that falls on `day`, or None if no part does."""
    start = local_time(item.get("startDate"))
    if not start:
        return None
    end = local_time(item.get("endDate")) or start
    midnight = datetime.combine(day, time.min)
    if start.date() != day and not start < midnight < end:
        return None
    has_times = not item.get("allDay")
    name = string(item, "name")
    # The description repeats the name, and can add more.
    lines = to_text(string(item, "description")).splitlines()
    return Lesson(
        name=name,
        note="\n".join(line for line in lines if line and line != name),
        room=string(item, "room"),
        start=start.time() if has_times and start.date() == day else None,
        end=end.time() if has_times and end.date() == day and end > start else None,
        is_cancelled=item.get("status") == CANCELLED,
    )


def lunches(
    client: SchoolSoftClient, child: Child | None, monday: date
) -> dict[date, list[tuple[str, str]]]:
    """Return the label and the text of each dish, for the days of a week that have any."""
    # The routes take no year. For a distant week, they would give another year's menu.
    if abs(monday - timezone.localdate()) >= timedelta(weeks=26):
        return {}
    year, number, _ = monday.isocalendar()
    if child:
        reply = client.api.get_json(f"eva/api/v1/schools/{child.org_id}/lunchmenu/{number}")
    else:
        reply = client.web.get_json(f"rest-api/lunchmenu/week/{number}")
    week: dict[date, list[tuple[str, str]]] = {}
    for menu in as_list(reply):
        for dish in objects(menu.get("dishes")):
            label = string(dish, "mealType") or string(dish, "dishType")
            text = to_text(string(dish, "description") or string(dish, "dish"))
            if text and menu.get("dayId") in range(1, 8):
                day = date.fromisocalendar(year, number, int(menu["dayId"]))
                week.setdefault(day, []).append((label, text))
    return week


def news(client: SchoolSoftClient, child: Child | None) -> list[Post]:
    """Return the news for a student or a child. Only news_item() gives the attachments."""
    return [read_news(item) for item in as_list(get_news(client, child, "news"))]


def news_item(client: SchoolSoftClient, child: Child | None, news_id: int) -> Post | None:
    """Return one news item, or None if there is no such item."""
    item = as_object(get_news(client, child, f"news/{news_id}"))
    return read_news(item) if item else None


def inbox(client: SchoolSoftClient, org_id: int) -> list[Post]:
    """Return previews of a guardian's messages at one school. Siblings there share the inbox."""
    reply = client.api.get_json(f"eva/api/v1/{place(client, org_id)}/messages/inbox")
    return [read_message(item) for item in as_list(reply)]


def message(client: SchoolSoftClient, org_id: int, message_id: int) -> Post | None:
    """Return one whole message, or None if there is no such message."""
    reply = client.api.get_json(f"eva/api/v1/{place(client, org_id)}/messages/{message_id}")
    item = as_object(reply)
    return read_message(item) if item else None


def attachment(client: SchoolSoftClient, file_id: int) -> tuple[str, bytes]:
    """Return the name and the content of a file that is attached to a news item or a message."""
    response = client.api.download(f"eva/api/v1/resource/attachment/{file_id}")
    return response.filename, response.content


def place(client: SchoolSoftClient, org_id: int | None) -> str:
    """Return the part of a path that names the user and the school.

    Raise ProtocolError if SchoolSoft did not give their ids when the user signed in.
    """
    account = client.require_account()
    if org_id is None or not account.subject.isdecimal():
        raise ProtocolError("The account has no user id or no org id.")
    return f"{account.path_role}/{account.subject}/schools/{org_id}"


def get_news(client: SchoolSoftClient, child: Child | None, route: str) -> Any:
    """Return the JSON of a news route. A guardian must name the child, and a student must not."""
    if child:
        query = {"studentId": child.student_id, "langId": 1}
        return client.api.get_json(f"eva/api/v2/{place(client, child.org_id)}/{route}", query)
    org_id = client.require_account().org_id
    return client.api.get_json(f"eva/api/v2/{place(client, org_id)}/{route}")


def read_news(item: Item) -> Post:
    """Return a news item as a Post. Its `strippedDescription` would run list items together."""
    return Post(
        id=string(item, "id"),
        title=string(item, "title"),
        author=string(item.get("author"), "name"),
        date=local_time(item.get("creDate") or item.get("fromDate")),
        text=to_text(string(item, "description")),
        attachments=read_attachments(item),
    )


def read_message(item: Item) -> Post:
    """Return a message as a Post."""
    sender = item.get("sender")
    author = f"{string(sender, 'firstName')} {string(sender, 'lastName')}".strip()
    return Post(
        id=string(item, "id"),
        title=string(item, "subject"),
        author="SchoolSoft" if string(sender, "id") == SYSTEM else author,
        date=local_time(item.get("date")),
        text=to_text(string(item, "message")),
        attachments=read_attachments(item),
    )


def read_attachments(item: Item) -> dict[str, str]:
    """Return a mapping from the id of each attached file to its name."""
    files = objects(item.get("attachments"))
    return {string(file, "fileId"): string(file, "name") for file in files}


def as_list(reply: Any) -> list[Item]:
    """Return a reply's objects. Raise ProtocolError if it is neither empty nor a list of them."""
    items = objects(reply)
    if reply and items != reply:
        raise ProtocolError("The reply was not a list of objects.")
    return items


def as_object(reply: Any) -> Item:
    """Return a reply's one object, or {} if it is empty. Raise ProtocolError for anything else."""
    if reply and not isinstance(reply, dict):
        raise ProtocolError("The reply was not an object.")
    return reply or {}


def objects(value: Any) -> list[Item]:
    """Return the objects in a list, or [] if `value` is not a list."""
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def string(item: Any, key: str) -> str:
    """Return a field as a string, or "" if the item has no text or number there."""
    value = item.get(key) if isinstance(item, dict) else None
    if not isinstance(value, str | int):
        return ""
    # A preview can be cut in the middle of an emoji, and half of one cannot be sent as UTF-8.
    return str(value).encode(errors="ignore").decode().strip()


def local_time(value: Any) -> datetime | None:
    """Return a naive local time, or None for a bad value. Lessons are local, and news is in UTC."""
    try:
        moment = datetime.fromisoformat(value)
        return timezone.make_naive(moment) if moment.tzinfo else moment
    except (TypeError, ValueError, OverflowError):
        return None
