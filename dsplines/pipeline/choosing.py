def choose(planner, workspace):
    design = planner.default_design(workspace)
    return design.mesh, design.recipe, None
