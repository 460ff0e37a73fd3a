"""The built-in tasks with many steps. Each name is a source of data, and the model that is warmed up for it."""

from cero.builtin_tasks import coins, countdown, guess, maze

TASKS = {
    "builtin:maze": maze.TASK,
    "builtin:countdown": countdown.TASK,
    "builtin:coins": coins.TASK,
    "builtin:guess": guess.TASK,
}
