"""The sandbox's sample people, schools and data. All of it is made up."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

IN_PATH = {"student": "student", "staff": "student", "guardian": "parent"}
SCHOOLS = [
    ("Sandbox School", "sandbox", 1),
    ("Sandlådeskolan Göteborg", "sandbox", 2),
    ("Exempelskolan Malmö", "example", 1),
]
SUBJECTS = ["Matematik", "Svenska", "Engelska", "Biologi", "Historia", "Idrott och hälsa", "Musik"]
DISHES = ["Köttbullar med potatis", "Fiskgratäng", "Linsgryta med ris", "Ärtsoppa", "Pasta"]
DOWNLOAD = b"A sample attachment.\n"
# The `fileid`, name and content of a sample file whose name is not ASCII.
HOMEWORK_ID = "901"
HOMEWORK_NAME = "läxa.pdf"
HOMEWORK = b"Sample homework.\n"
# The `fileid` of a file that nobody may download.
REFUSED_FILE_ID = "902"
# The lessons that differ from the rest, by (dayId, hour). They replace ordinary lessons, so a week
# always has ten items. Sites' tests rely on that number and order.
SPECIAL_LESSONS: dict[tuple[int, int], dict[str, Any]] = {
    (2, 13): {"status": 3},  # Cancelled.
    (3, 13): {"name": "Rast", "room": "", "teacher": ""},  # A break, in the category "lesson".
}
NEWS = [
    {
        "id": 1,
        "title": "Sample news",
        "description": "The sandbox is closed on Friday.",
        "category": "Sample",
        "author": {"id": 1, "name": "Sample Teacher", "picture": ""},
        "read": False,
        "hasAttachment": True,
        "creDate": "2026-01-12T08:00:00",
        "toDate": "2026-01-16T23:59:00+01:00",
    }
]
MESSAGES = [
    {
        "id": 1,
        "subject": "Sample message",
        "message": "Bring a packed lunch.",
        "isRead": False,
        "sender": {"id": 1, "firstName": "Sample", "lastName": "Teacher"},
        "date": "2026-01-12T08:00:00",
        "hasFiles": False,
    }
]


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

    def as_session(self) -> dict[str, Any]:
        """Return the JSON that SchoolSoft's `rest-api/session` endpoint gives for this person."""
        user_type = {"staff": 0, "student": 1, "guardian": 2}[self.role]
        return {
            "user": {
                "id": self.id,
                "userName": self.username,
                "email": self.email,
                **self._names(),
            },
            "organization": {"id": self.org_id, "name": self._school_name()},
            "userType": {"id": user_type, "name": self.role.upper()},
        }

    def as_parent(self) -> dict[str, Any]:
        """Return the JSON that SchoolSoft's `eva/api/v1/parent` gives for this guardian."""
        children = [child._as_child() for child in self.children]
        return {"userId": self.id, **self._names(), "children": children}

    def _as_child(self) -> dict[str, Any]:
        school = {"orgId": self.org_id, "name": self._school_name(), "className": self.class_name}
        return {"studentId": self.id, **self._names(), "schools": [school]}

    def _names(self) -> dict[str, str]:
        return {"firstName": self.first_name, "lastName": self.last_name}

    def _school_name(self) -> str:
        return next(
            (n for n, *key in SCHOOLS if key == [self.school, self.org_id]), "Sample School"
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
    return {
        "eventId": day.weekday() * 10 + hour,
        "name": SUBJECTS[(student.id + day.weekday() * 2 + hour) % len(SUBJECTS)],
        "description": "",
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


def lunches(week: int) -> list[dict[str, Any]]:
    """Return a week's lunch menu, in the format of the endpoint that takes a Bearer token."""
    return [
        {"week": week, "dayId": day, "dishes": [{"mealType": "Lunch", "description": dish}]}
        for day, dish in enumerate(DISHES, 1)
    ]


def student_lunches() -> list[dict[str, Any]]:
    """Return a week's lunch menu, in the format of the endpoint that takes cookies."""
    return [
        {"dayId": day, "dishes": [{"dishType": "Lunch", "dish": dish}]}
        for day, dish in enumerate(DISHES, 1)
    ]


def assignments(student: Person) -> list[dict[str, Any]]:
    """Return a list with one assignment for the student."""
    return [
        {
            "id": student.id,
            "activityId": 1,
            "title": "Sample essay",
            "subTitle": SUBJECTS[student.id % len(SUBJECTS)],
            "read": False,
            "submissionStatus": "NOT_SUBMITTED",
            "resultReportStatus": "NOT_REPORTED",
            "sortDate": "2026-01-16 09:00",
        }
    ]
