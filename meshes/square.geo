// A square with its corner at the origin.
//   gmsh -2 -setnumber side 2 square.geo

DefineConstant[ side = 1, mesh_size = 0.02 ];

Point(1) = {0, 0, 0, mesh_size};
Point(2) = {side, 0, 0, mesh_size};
Point(3) = {side, side, 0, mesh_size};
Point(4) = {0, side, 0, mesh_size};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("left") = {4};
Physical Curve("right") = {2};
Physical Curve("bottom") = {1};
Physical Curve("top") = {3};
Physical Surface("domain") = {1};
