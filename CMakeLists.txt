cmake_minimum_required(VERSION 3.16)
project(ugmm_ros)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/AnchorDelay.msg
  msg/NoiseModel.msg
  msg/PairMixture.msg
  msg/Range.msg
  msg/Status.msg
  msg/Tdoa.msg
  DEPENDENCIES std_msgs
)

# CMake refuses to export numpy's include path when it lies in a .venv in this folder.
if(TARGET ${PROJECT_NAME}__rosidl_generator_py)
  set_property(TARGET ${PROJECT_NAME}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
endif()

# The message generator installs a Python package of this name, so ament_python_install_package
# would collide with it. Add our modules to that package, and replace its empty __init__.py.
configure_file(ugmm_ros/__init__.py rosidl_generator_py/${PROJECT_NAME}/__init__.py COPYONLY)
install(DIRECTORY ugmm_ros/ DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}"
  PATTERN __pycache__ EXCLUDE
)

foreach(node batch_node localizer_node player_node)
  install(PROGRAMS scripts/node DESTINATION lib/${PROJECT_NAME} RENAME ${node})
endforeach()
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
