"""A Griffe extension that keeps private fields out of the reference's signatures."""

import griffe


class PublicFields(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if isinstance(init := cls.members.get("__init__"), griffe.Function):
            public = (one for one in init.parameters if not one.name.startswith("_"))
            init.parameters = griffe.Parameters(*public)
