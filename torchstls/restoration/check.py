def support_for(task, scene):
    return scene.new_ones(())
