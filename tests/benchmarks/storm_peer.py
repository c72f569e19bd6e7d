"""Storm on one property: `storm_peer.py MODEL PROPERTY CONSTANTS SETTINGS [PRECISION]`."""

import sys

import stormpy
import stormpy.developer

path, question, constants, settings, precision = [*sys.argv[1:], "1e-10"][:5]
stormpy.developer.set_from_exploded_string(["--precision", precision, *settings.split()])
program = stormpy.parse_prism_program(path, prism_compatibility=True)
properties = stormpy.parse_properties(question, program)
program, properties = stormpy.instantiate_constants(program, constants, properties)
model = stormpy.build_model(program, properties)
environment = stormpy.developer.EnvironmentBuilder.build_environment()
result = stormpy.model_checking(
    model, properties[0], only_initial_states=True, environment=environment
)
print(model.nr_states, result.get_value(model.initial_states[0]))
