# In your own project:  add_subdirectory(THIS_FOLDER)  and  target_link_libraries(app @name::@name)
# By itself, this builds main.c and selftest.c for @target:  cmake -B build && cmake --build build

cmake_minimum_required(VERSION 3.13)
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    set(@{name}_ALONE TRUE)
@toolchain
endif()
project(@name C)

add_library(@name::@name STATIC IMPORTED GLOBAL)
set_target_properties(@name::@name PROPERTIES
    IMPORTED_LOCATION "${CMAKE_CURRENT_LIST_DIR}/lib@name.a"
    INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_LIST_DIR}"
    INTERFACE_LINK_LIBRARIES m)

if(@{name}_ALONE)
    foreach(program main selftest)
        add_executable(${program} ${program}.c @sources)
        target_compile_options(${program} PRIVATE -O1 @flags)
        target_link_options(${program} PRIVATE @flags @link_flags)
        target_link_libraries(${program} @name::@name)
    endforeach()
endif()
