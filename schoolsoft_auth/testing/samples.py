"""The sandbox's sample people, schools and data. All of it is made up."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

IN_PATH = {"student": "student", "staff": "student", "guardian": "parent"}
# The name, slug and org id of each school.
Schools = list[tuple[str, str, int]]
SCHOOLS: Schools = [
    ("Sandbox School", "sandbox", 1),
    ("Sandlådeskolan Göteborg", "sandbox", 2),
    ("Exempelskolan Malmö", "example", 1),
]
SUBJECTS = ["Matematik", "Svenska", "Engelska", "Biologi", "Historia", "Idrott och hälsa", "Musik"]
DISHES = ["Köttbullar med potatis", "Fiskgratäng", "Linsgryta med ris", "Ärtsoppa", "Pasta"]
VEGETARIAN_DISH = "Vegetariskt: Grönsaksbiffar"
DOWNLOAD = b"A sample attachment.\n"
# The `fileid`, name and content of a sample file whose name is not ASCII.
HOMEWORK_ID = "901"
HOMEWORK_NAME = "läxa.pdf"
HOMEWORK = b"Sample homework.\n"
# The `fileid` of a file that nobody may download.
REFUSED_FILE_ID = "902"
# The `fileid` and content of a file that only the sample sibling's cookies can fetch.
SIBLINGS_FILE_ID = "903"
SIBLINGS_FILE = b"The sibling's sample file.\n"
# The attachments of the news and of a message, by their `fileId`.
ATTACHMENTS = {55: "Utflykt åk 5.pdf", 56: "Packlista.pdf"}
# The lessons that differ from the rest, by (dayId, hour). They replace ordinary lessons, so a week
# always has ten items. Sites' tests rely on that number and order.
SPECIAL_LESSONS: dict[tuple[int, int], dict[str, Any]] = {
    (2, 13): {"status": 3},  # Cancelled.
    # A break, in the category "lesson".
    (3, 13): {"name": "Rast", "description": "Rast", "room": "", "teacher": ""},
}
# This is 12 January in Sweden, so a site that ignores the time zone shows the wrong day.
NEWS_CREATED = "2026-01-11T23:30:00.000+00:00"


@dataclass(eq=False)
class Person:
    """A sample student, guardian or staff member."""

    id: int
    username: str
    password: str = field(default="sandbox", repr=False)
    role: str = "student"
    school: str = "sandbox"
    org_id: int = 1
    first_name: str = "Sample"
    last_name: str = "Student"
    email: str = ""
    children: list["Person"] = field(default_factory=list)
    class_name: str = "7A"

    def as_session(self, schools: Schools = SCHOOLS) -> dict[str, Any]:
        """Return the JSON that SchoolSoft's `rest-api/session` endpoint gives for this person."""
        user_type = {"staff": 0, "student": 1, "guardian": 2}[self.role]
        return {
            "user": {
                "id": self.id,
                "userName": self.username,
                "email": self.email,
                **self._names(),
            },
            "organization": {"id": self.org_id, "name": self._school_name(schools)},
            "userType": {"id": user_type, "name": self.role.upper()},
        }

    def as_parent(self, schools: Schools = SCHOOLS) -> dict[str, Any]:
        """Return the JSON that SchoolSoft's `eva/api/v1/parent` gives for this guardian."""
        children = [child._as_child(schools) for child in self.children]
        return {"userId": self.id, **self._names(), "children": children}

    def _as_child(self, schools: Schools) -> dict[str, Any]:
        school = {
            "orgId": self.org_id,
            "name": self._school_name(schools),
            "className": self.class_name,
        }
        return {"studentId": self.id, **self._names(), "schools": [school]}

    def _names(self) -> dict[str, str]:
        return {"firstName": self.first_name, "lastName": self.last_name}

    def _school_name(self, schools: Schools) -> str:
        return next(
            (n for n, *key in schools if key == [self.school, self.org_id]), "Sample School"
        )


def lessons(student: Person, week: int) -> list[dict[str, Any]]:
    """Return the lessons in a week of this year.

    They differ between students, so a test can tell whose they are.
    """
    monday = date.fromisocalendar(date.today().isocalendar().year, 1, 1) + timedelta(weeks=week - 1)
    return agenda(student, monday, monday + timedelta(days=4))


def agenda(student: Person, first: date, last: date) -> list[dict[str, Any]]:
    """Return the lessons from `first` to `last`, both included. Each weekday has two."""
    days = (first + timedelta(days=n) for n in range((last - first).days + 1))
    return [_lesson(student, day, hour) for day in days if day.weekday() < 5 for hour in (9, 13)]


def _lesson(student: Person, day: date, hour: int) -> dict[str, Any]:
    name = SUBJECTS[(student.id + day.weekday() * 2 + hour) % len(SUBJECTS)]
    lesson = {
        "eventId": day.weekday() * 10 + hour,
        "name": name,
        "description": name,
        "startDate": f"{day}T{hour:02}:00",
        "endDate": f"{day}T{hour:02}:50",
        "allDay": False,
        "eventColor": "#3b6ea5",
        "room": f"A{100 + hour}",
        "teachingGroup": f"Group {student.id}",
        "teacher": "Sample Teacher",
        "dayId": day.weekday(),
        "category": "lesson",
        "status": -1,
        "studentLessonStatus": None,
        **SPECIAL_LESSONS.get((day.weekday(), hour), {}),
    }
    # The pupil's attendance can be null, an object, or absent.
    if (day.weekday(), hour) == (1, 9):
        attendance = {"lessonId": lesson["eventId"], "absence": 50, "comment": "Sample absence"}
        lesson["studentLessonStatus"] = attendance
    elif day.weekday() == 4:
        del lesson["studentLessonStatus"]
    return lesson


def lunches(week: int) -> list[dict[str, Any]]:
    """Return a week's lunch menu, in the format of the endpoint that takes a Bearer token."""
    return [
        {"week": week, "dayId": day, "dishes": [{"mealType": "Lunch", "description": dish}]}
        for day, dish in enumerate(DISHES, 1)
    ]


def student_lunches() -> list[dict[str, Any]]:
    """Return a week's lunch menu, in the format of the endpoint that takes cookies."""
    return [
        {"dayId": day, "dishes": [{"dishType": "Lunch", "dish": f"{dish}\r\n{VEGETARIAN_DISH}"}]}
        for day, dish in enumerate(DISHES, 1)
    ]


def assignments(student: Person) -> list[dict[str, Any]]:
    """Return a list with one assignment for the student."""
    return [
        {
            "id": student.id,
            "activityId": 1,
            "title": "Sample essay",
            "subTitle": f"12 jan. - 16 jan., Inlämning, {SUBJECTS[student.id % len(SUBJECTS)]}",
            "read": False,
            "submissionStatus": "NOT_SUBMITTED",
            "resultReportStatus": "NOT_REPORTED",
            "sortDate": "2026-01-16 09:00",
        }
    ]


def news(student: Person) -> dict[str, Any]:
    """Return a student's one news item as the list has it. Each student's is different."""
    is_first = student.id == 1001
    return {
        "id": 1 if is_first else student.id,
        "title": "Sample news" if is_first else f"Sample news for group {student.id}",
        "description": "\n<p>The sandbox is closed on Friday.</p><p>Read <b>more</b> here.</p>",
        "category": "Sample",
        "author": {"id": 1, "name": "Sample Teacher", "picture": ""},
        "read": False,
        "hasAttachment": True,
        "creDate": NEWS_CREATED,
        "toDate": "2026-01-15T23:00:00.000+00:00",
    }


def whole_news(student: Person) -> dict[str, Any]:
    """Return a student's news item as its own route has it, with markup in square brackets."""
    return news(student) | {
        "description": (
            '[p class="a"]The sandbox is closed on Friday.[/p][img src="/sample.png"]'
            "[ul][li]Mats&auml;ck[/li][li]Hat &amp; gloves[/li][/ul]"
        ),
        "strippedDescription": "The sandbox is closed on Friday.Mats&auml;ckHat &amp; gloves",
        "fromDate": "2026-01-11T23:00:00.000+00:00",
        "attachments": [_attachment(55)],
    }


def message(org_id: int) -> dict[str, Any]:
    """Return a school's one message as the inbox has it. Only the sibling's school sends a file."""
    return {
        "id": 1,
        "subject": "Sample message",
        "message": "Bring a packed lunch.",
        "isRead": False,
        "sender": {"id": 1, "firstName": "Sample", "lastName": "Teacher"},
        "date": "2026-01-12T08:00:00",
        "hasFiles": org_id == 2,
    }


def whole_message(org_id: int) -> dict[str, Any]:
    """Return a school's message as its own route has it. The inbox has only a preview."""
    preview = message(org_id)
    return preview | {
        "message": "<p>Bring a packed lunch.</p><p>We are back at three &amp; go home.</p>",
        "replyTo": True,
        "sentByUser": False,
        "recipients": [],
        "attachments": [_attachment(56)] if preview["hasFiles"] else [],
    }


def _attachment(file_id: int) -> dict[str, Any]:
    return {"fileId": file_id, "name": ATTACHMENTS[file_id], "type": "PDF"}
