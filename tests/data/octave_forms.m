% Writes octave_forms.mat and octave_v4.mat. The tests rebuild the same numbers from the formulas.
[m, n] = ndgrid(1:4, 1:5);
for i = 1:3
  P{i} = mod(i * m + n .^ 2, 4) .* (m - n / 2);
  v{i} = (P{i} * [1; 0; -2; 0; 0]) .^ 2;
  structs{i} = struct("Phi", sparse(P{i}), "y", v{i}, "note", "Größe ≥ 1 µm");
  array(i) = struct("Phi", P{i}, "y", v{i}', "groups", 1 + (i == 2));
  flipped.Phi{i} = sparse(P{i})';
  waves.Phi{i} = sparse(P{i} * (1 + 2j));
end
[flipped.y, waves.y] = deal(v);
flipped.groups = {[1 3], 2};
flipped.pages = repmat("a", [2 2 2]);
waves.groups = {"east", "west", "east"};
save("-v7", "octave_forms.mat", "structs", "array", "flipped", "waves");

A = sparse(P{1});
b = [v{1}, 2 * v{1}];
note = "text";
save("-v4", "octave_v4.mat", "note", "A", "b");
