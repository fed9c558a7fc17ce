function [baseMVA, bus, gen, branch, areas, gencost] = pair_ac
% Two AC areas, which pair_dc.m joins. The figures are made up.

baseMVA = 100;
bus = [
    1  3    0  0  0  0  1  1  0  400  1  1.1  0.9;
    2  1   20  0  0  0  1  1  0  400  1  1.1  0.9;
    7  3  150  0  0  0  2  1  0  200  1  1.1  0.9;
];
gen = [
    1  0  0  0  0  1  100  1  400  0;
    7  0  0  0  0  1  100  1  400  0;
];
branch = [
    1  2  0.001  0.02  0  300  0  0  0  0  1;
];
gencost = [
    2  0  0  2  10  0;
    2  0  0  2  50  0;
];
