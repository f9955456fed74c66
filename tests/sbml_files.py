"""Small SBML files, from a line for each part."""

import libsbml


def math(formula):
    """The MathML of an infix formula."""
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def tag(element, content="", /, **attributes):
    given = {k: str(v).lower() if isinstance(v, bool) else v for k, v in attributes.items()}
    settings = "".join(f' {k}="{v}"' for k, v in given.items() if v is not None)
    return f"<{element}{settings}>{content}</{element}>"


def listed(name, items):
    return tag(f"listOf{name}", "".join(items)) if items else ""


def function(id, formula):
    return "FunctionDefinitions", tag("functionDefinition", math(f"lambda({formula})"), id=id)


def compartment(id, size, constant=True, **more):
    return "Compartments", tag("compartment", id=id, size=size, constant=constant, **more)


def species(id, compartment, amount=None, concentration=None, **more):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    start = {"initialAmount": amount, "initialConcentration": concentration}
    return "Species", tag("species", id=id, compartment=compartment, **start, **usual | more)


def parameter(id, value=None, constant=True, **more):
    return "Parameters", tag("parameter", id=id, value=value, constant=constant, **more)


def variable(id, value=None):
    return parameter(id, value, constant=False)


def initially(id, formula):
    return "InitialAssignments", tag("initialAssignment", math(formula), symbol=id)


def rule(id, formula):
    return "Rules", tag("assignmentRule", math(formula), variable=id)


def rate(id, formula):
    return "Rules", tag("rateRule", math(formula), variable=id)


def reaction(id, scheme, law, local=None, **more):
    """In `scheme`, such as "S + I -> 2 I", a stoichiometry may be an id."""

    def reference(text):
        *count, name = text.split()
        given = {"id": count[0]} if count and count[0].isalpha() else {}
        number = None if given else count[0] if count else 1
        return tag("speciesReference", species=name, stoichiometry=number, constant=False, **given)

    sides = ([reference(x) for x in side.split("+") if x.strip()] for side in scheme.split("->"))
    own = [tag("localParameter", id=k, value=v) for k, v in (local or {}).items()]
    parts = [*map(listed, ("Reactants", "Products"), sides)]
    parts += [tag("kineticLaw", math(law) + listed("LocalParameters", own))] if law else []
    return "Reactions", tag("reaction", "".join(parts), id=id, reversible=False, **more)


def event(id, test, changes, initial=True, persistent=True, from_trigger=True, more=""):
    trigger = tag("trigger", math(test), initialValue=initial, persistent=persistent)
    changes = [tag("eventAssignment", math(v), variable=k) for k, v in changes.items()]
    content = trigger + more + listed("EventAssignments", changes)
    return "Events", tag("event", content, id=id, useValuesFromTriggerTime=from_trigger)


def constraint(test):
    return "Constraints", tag("constraint", math(test))


def document(*parts, version=2, outer="", **attributes):
    lists = (listed(k, [x for kind, x in parts if kind == k]) for k in dict(parts))
    namespace = f"http://www.sbml.org/sbml/level3/version{version}/core"
    model = tag("model", "".join(lists), **attributes)
    return f'<sbml xmlns="{namespace}" level="3" version="{version}" {outer}>{model}</sbml>'


def saved(folder, *parts, **attributes):
    (path := folder / "model.xml").write_text(document(*parts, **attributes), "utf-8")
    return path
