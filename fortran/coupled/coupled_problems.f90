!> The data of coupled Riccati equations, and the linear map that all of their work is made of.
!>
!> Mode i has the plant G = [A B], noise terms N = [C D] and the weight W = [Q S; S' R]. With
!> E = sum of P(i, j) X(j), the form x'Xx changes on average by [x; u]' H [x; u], where
!>
!>   discrete:   H = G'EG + sum of N'EN - diag(X, 0)
!>   continuous: H = [I 0]'XG + G'X[I 0] + sum of N'XN + diag(E, 0).
!>
!> Matrices of all modes stand side by side, as [X(1), X(2), ...]. In a game the modes are the
!> players, who share one plant and never jump.
module coupled_problems
   use balancing, only: balance_problem
   use dense_dp, only: identity
   use kinds, only: dp
   use multifold, only: add_matrix, add_transpose
   use packed_rows, only: place, take
   use problems, only: riccati_problem
   use products, only: add_product, set_product
   use requests, only: copies, request
   use rescaling, only: diagonal_scaling, rescale
   use stage_lists, only: complete_weights, peaks, take_steps
   use vocabulary, only: coupled_lyapunov_equation, nash_equation
   implicit none
   private
   public :: unpack_coupled, scale_coupled, rescale_by_cost, mean_change, block_of

   type, public :: coupled_problem
      integer :: n, m, modes
      logical :: discrete
      !> For a covariance in discrete time, the jump comes after the step and not before it.
      logical :: jumps_last = .false.
      !> G by (row, column, term, mode). The first term is the plant, and the others are noise.
      real(dp), allocatable :: g(:, :, :, :), w(:, :, :), p(:, :)
      !> In a game, the player who chooses each input.
      integer, allocatable :: owner(:)
      !> Where a change of basis has rounded the data: G by (row, column, limb, term, mode), and
      !> every W side by side, with its limbs.
      real(dp), allocatable :: exact_g(:, :, :, :, :), exact_w(:, :, :)
   end type coupled_problem

contains

   !> A covariance is the cost of the transposed model. Only a game has `owners`.
   subroutine unpack_coupled(packed, options, owners, problem)
      real(dp), intent(in), contiguous :: packed(:), owners(:)
      type(request), intent(in) :: options
      type(coupled_problem), intent(out) :: problem
      real(dp), allocatable :: matrix(:, :)
      integer(place) :: at
      integer :: n, m, terms

      n = options%n
      m = options%m
      terms = 1 + options%q/n
      problem = coupled_problem(n, m, options%steps, options%discrete)
      allocate (problem%g(n, n + m, terms, options%steps), &
                problem%w(n + m, n + m, options%steps), source=0.0_dp)
      at = 0
      call take_steps(packed, at, copies(options, 1), problem%g(:, :n, 1, :))
      call take_steps(packed, at, copies(options, 2), problem%g(:, n + 1:, 1, :))
      call take_steps(packed, at, copies(options, 3), problem%w(:n, :n, :))
      call take_steps(packed, at, copies(options, 4), problem%w(n + 1:, n + 1:, :))
      if (options%has_s) call take_steps(packed, at, copies(options, 5), problem%w(:n, n + 1:, :))
      call take_noise(6, problem%g(:, :n, 2:, :))
      call take_noise(7, problem%g(:, n + 1:, 2:, :))
      call complete_weights(problem%w, n)
      if (options%equation == nash_equation) then
         problem%owner = nint(owners(:m))
         problem%p = merge(1, 0, options%discrete)*identity(problem%modes)
         return
      end if
      call take(packed, at, options%p, options%p, matrix)
      problem%p = matrix(:problem%modes, :problem%modes)
      if (options%equation /= coupled_lyapunov_equation) return
      problem%jumps_last = options%discrete
      problem%p = transpose(matrix(:problem%modes, :problem%modes))
      problem%g = reshape(problem%g, shape(problem%g), order=[2, 1, 3, 4])

   contains

      !> The terms are packed one below another. If they are embedded, all real parts come first.
      subroutine take_noise(slot, each)
         integer, intent(in) :: slot
         real(dp), intent(inout) :: each(:, :, :, :)
         real(dp), allocatable :: stacked(:, :, :)
         integer :: parts

         parts = merge(2, 1, options%embedded)
         allocate (stacked(options%q, size(each, 2), size(each, 4)))
         call take_steps(packed, at, copies(options, slot), stacked)
         each = reshape(reshape(stacked, [n/parts, parts, size(each, 2), size(each, 3), &
                                          size(each, 4)], order=[1, 4, 2, 3, 5]), shape(each))
      end subroutine take_noise
   end subroutine unpack_coupled

   !> Scales all modes alike, as one equation with their largest entries would be. Each player's
   !> cost has a unit of its own besides: X(i) is multiplied by two to the power `costs(i)`.
   subroutine scale_coupled(problem, embedded, scaling, costs)
      type(coupled_problem), intent(inout) :: problem
      logical, intent(in) :: embedded
      type(diagonal_scaling), intent(out) :: scaling
      integer, allocatable, intent(out) :: costs(:)
      type(riccati_problem) :: largest
      real(dp), allocatable :: g(:, :), w(:, :)
      integer :: n, i

      n = problem%n
      allocate (costs(problem%modes), source=0)
      do i = 1, merge(problem%modes, 0, allocated(problem%owner))
         costs(i) = exponent(maxval(abs(problem%w(:, :, 1)))) &
                    - exponent(maxval(abs(problem%w(:, :, i))))
         problem%w(:, :, i) = scale(problem%w(:, :, i), costs(i))
      end do
      g = peaks(reshape(problem%g, [n, n + problem%m, size(problem%g, 3)*problem%modes]))
      w = peaks(problem%w)
      largest = riccati_problem(n, problem%m, problem%discrete)
      largest%a = g(:, :n)
      largest%b = g(:, n + 1:)
      largest%q = w(:n, :n)
      largest%r = w(n + 1:, n + 1:)
      if (any(w(:n, n + 1:) /= 0)) largest%s = w(:n, n + 1:)
      call balance_problem(largest, .true., embedded, scaling)
      call apply_scaling(problem, scaling)
   end subroutine scale_coupled

   !> Scales the problem further, so that this cost to go X and the inputs' effects are of order
   !> one.
   subroutine rescale_by_cost(problem, x, scaling)
      type(coupled_problem), intent(inout) :: problem
      real(dp), intent(in) :: x(:, :)
      type(diagonal_scaling), intent(inout) :: scaling
      real(dp), parameter :: noise = 1e-13_dp
      type(diagonal_scaling) :: more
      real(dp) :: sizes(problem%n), given(problem%n)
      integer :: j

      sizes = [(sqrt(maxval(abs(x(j, j::problem%n)))), j=1, problem%n)]
      ! A size that is nothing in these units and in the caller's is only rounding.
      given = scale(sizes, minval(scaling%row) - scaling%row)
      where (sizes <= noise*maxval(sizes) .and. given <= noise*maxval(given)) sizes = maxval(sizes)
      more%row = -exponent(sizes)
      more%input = [(-exponent(maxval(sizes*maxval(maxval(abs(problem%g(:, j, :, :)), 3), 2))), &
                     j=problem%n + 1, problem%n + problem%m)]
      call apply_scaling(problem, more)
      scaling%row = scaling%row + more%row
      scaling%column = scaling%row
      scaling%input = scaling%input + more%input
   end subroutine rescale_by_cost

   subroutine apply_scaling(problem, scaling)
      type(coupled_problem), intent(inout) :: problem
      type(diagonal_scaling), intent(in) :: scaling
      integer :: columns(problem%n + problem%m), i, l

      ! Noise and weights take the root of the unit of time, on each side.
      columns = [scaling%row + scaling%time/2, scaling%input]
      problem%p = scale(problem%p, scaling%time)
      do i = 1, problem%modes
         call rescale(problem%w(:, :, i), columns, columns)
         call rescale(problem%g(:, :, 1, i), scaling%time/2 - scaling%row, columns)
         do l = 2, size(problem%g, 3)
            call rescale(problem%g(:, :, l, i), -scaling%row, columns)
         end do
      end do
   end subroutine apply_scaling

   !> Every H, with the limbs of X, from products of this level.
   function mean_change(problem, x, level) result(h)
      type(coupled_problem), intent(in), target :: problem
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), allocatable :: h(:, :, :), e(:, :, :), own(:, :, :), weight(:, :, :), half(:, :, :)
      real(dp), pointer, contiguous :: g(:, :, :)
      integer :: n, k, i, l

      n = problem%n
      k = n + problem%m
      allocate (h(k, k*problem%modes, size(x, 3)), own(k, k, size(x, 3)), half(n, k, size(x, 3)))
      if (.not. problem%jumps_last) e = after_a_jump(problem, x, level)
      do i = 1, problem%modes
         own = 0
         if (problem%discrete .and. .not. problem%jumps_last) then
            weight = e(:, n*(i - 1) + 1:n*i, :)
         else
            weight = x(:, n*(i - 1) + 1:n*i, :)
         end if
         do l = 1, size(problem%g, 3)
            g => problem%g(:, :, l:l, i)
            if (allocated(problem%exact_g)) g => problem%exact_g(:, :, :, l, i)
            call set_product(half, "NN", weight, g, level)
            if (l > 1 .or. problem%discrete) then
               call add_product(own, 1, "TN", g, half, level)
            else
               own(:n, :, :) = half
               call add_transpose(own)
            end if
         end do
         h(:, k*(i - 1) + 1:k*i, :) = own
      end do
      if (problem%jumps_last) h = after_a_jump(problem, h, level)
      if (problem%discrete) e = -x
      if (k == n) then
         call add_matrix(h, e)
         return
      end if
      do i = 1, problem%modes
         weight = h(:n, k*(i - 1) + 1:k*(i - 1) + n, :)
         call add_matrix(weight, block_of(e, i))
         h(:n, k*(i - 1) + 1:k*(i - 1) + n, :) = weight
      end do
   end function mean_change

   !> Every E, as one product.
   function after_a_jump(problem, x, level) result(e)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), allocatable :: e(:, :, :)

      allocate (e, mold=x)
      call by_modes(x, e)

   contains

      subroutine by_modes(before, after)
         real(dp), intent(in) :: before(problem%n**2, problem%modes, size(x, 3))
         real(dp), intent(out) :: after(problem%n**2, problem%modes, size(x, 3))

         after = 0
         call add_product(after, 1, "NT", before, problem%p, level)
      end subroutine by_modes
   end function after_a_jump

   !> The square matrix of mode i.
   pure function block_of(all_modes, i) result(own)
      real(dp), intent(in) :: all_modes(:, :, :)
      integer, intent(in) :: i
      real(dp), allocatable :: own(:, :, :)

      own = all_modes(:, size(all_modes, 1)*(i - 1) + 1:size(all_modes, 1)*i, :)
   end function block_of
end module coupled_problems
